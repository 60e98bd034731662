"""Training rows that contain a test item's question, under whatever names."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import regex

from ..._data.records.shared_text import passages_in
from ..._data.tables.table import Row, Table
from .fields import Fields
from .harmless import kind_of_slip
from .leaves import column_of, path_of
from .words import ALONE, SHORT, folded, grams, length_of

_QUESTIONS = ("question", "problem", "input", "prompt", "instruction", "query", "text", "sentence")
# What a short question is about. Tests, equations and other side fields are neither.
_CONTEXTS = (*_QUESTIONS, "context", "passage", "body", "article", "choices", "options", "image")
# Sentence punctuation is left out, in any script. A flag keeps its case: -r is not -R.
_TOKEN = regex.compile(
    rf"(?<![\w-])--?[A-Za-z]\w*|\d+(?:[.,]\d+)*|[{ALONE}*/%&]|-(?= ?\d)|[^{ALONE}\W\d_]+"
)
_FRAME = re.compile(r":\s|\n")
# From so many words a question needs no context; from so many it may have small changes.
_DISTINCT = 12
_LONG = 25
_GRAM = 4
_ANCHORS = 4
_RARE = 4
_LEAST_CONTAINED = 0.8
_DOUBTFUL = 0.5
_SAMPLE = 300
_TEMPLATE_SHARE = 0.1
_TEMPLATE_ROWS = 3
Gram = tuple[bytes, ...]


class _Text:
    def __init__(self, value: str | bytes, is_exact: bool = False) -> None:
        self.text = value if isinstance(value, str) else value.hex()
        self.is_whole = is_exact
        self.words = [] if is_exact else folded(self.text).split()
        self.key = self.text if is_exact or not self.words else b" ".join(self.words)

    @cached_property
    def length(self) -> float:
        if self.is_whole:
            return 0
        return length_of(self.text)

    @cached_property
    def tokens(self) -> str:
        """With the symbols, which tell 2 + 3 from 2 − 3."""
        found = _TOKEN.findall(unicodedata.normalize("NFKC", self.text))
        return f" {' '.join(each if each[0] == '-' else each.casefold() for each in found)} "

    @cached_property
    def keys_as_a_whole(self) -> list[str | bytes]:
        """Its own; and where a few words such as "Answer briefly:" frame a part, that part's."""
        keys = [self.key]
        if self.is_whole or len(self.words) > 2 * _DISTINCT or ":" not in self.text:
            return keys
        for part in _FRAME.split(self.text):
            words = folded(part).split()
            if len(words) > 1 and len(self.words) - len(words) <= _DISTINCT:
                keys.append(b" ".join(words))
        return keys

    def holds(self, part: "_Text") -> bool:
        return (self.key == part.key or not part.is_whole) and part.tokens in self.tokens


@dataclass(frozen=True)
class _Item:
    question: _Text
    context: list[_Text]


class TestSet:
    """Called with each training row. ``found`` and ``doubtful`` give its item and a share."""

    __test__ = False

    def __init__(self, table: Table, columns: Sequence[str], fields: Fields) -> None:
        self.table = table
        self.fields = fields
        self.looked_for: dict[str, None] = {}
        self.found: dict[int, tuple[int, float]] = {}
        self.doubtful: dict[int, tuple[int, float]] = {}
        self._mistyped: set[int] = set()
        self._seeks_outcomes = False
        self._items = dict(self._read(Fields(table, columns, (), {}, "near"), bool(columns)))
        if not self._items:
            raise ValueError(f"{table.name} holds no text to look for. Name a file of examples.")
        parts = {(n, part) for n, i in self._items.items() for part in (i.question, *i.context[:1])}
        self._wholes: dict[str | bytes, list[int]] = defaultdict(list)
        for number, item in self._items.items():
            self._wholes[item.question.key].append(number)
        self._anchors = _anchors([(n, part.words) for n, part in parts], _GRAM)

    def __call__(self, position: int, row: Row) -> None:
        fields = self.fields
        numbers: dict[int, int] = {}
        leaves = [(n, v) for n, v in fields.all_of(row, True) if self._is_searched(n, v)]
        texts = [_Text(value, fields.is_exact) for _, value in leaves]
        for text in texts:
            for key in text.keys_as_a_whole:
                numbers |= dict.fromkeys(self._wholes.get(key, ()), _GRAM)
            for size, anchors in self._anchors.items():
                for anchor in filter(anchors.__contains__, grams(text.words, size)):
                    numbers |= dict.fromkeys(anchors[anchor], size)
        if not numbers:
            return
        asked = (fields[name].is_input and not fields[name].is_fixed for name, _ in leaves)
        inputs = sum(
            len(text.words) for text, is_asked in zip(texts, asked, strict=True) if is_asked
        )
        # A short question that spells a row's answer is not in that row.
        wholes = {
            key
            for text, (name, _) in zip(texts, leaves, strict=True)
            if self._seeks_outcomes or not fields[name].is_outcome
            for key in text.keys_as_a_whole
        }
        held = {s: {g for text in texts for g in grams(text.words, s)} for s in {*numbers.values()}}
        judged = (
            (*_judge(self._items[n], texts, wholes, inputs, held[s], s), -n)
            for n, s in numbers.items()
        )
        is_leak, share, number = max(judged)
        if is_leak or share >= _DOUBTFUL:
            (self.found if is_leak else self.doubtful)[position] = (-number, share)
        if is_leak and share < 1 and _is_mistyped(self._items[-number].question, texts):
            self._mistyped.add(position)

    def _is_searched(self, name: str, value: str | bytes) -> bool:
        field = self.fields[name]
        is_label = field.is_outcome and field.is_fixed and not self._seeks_outcomes
        return field.is_wanted and not is_label and _is_content(value)

    def finish(self) -> None:
        """Where several rows have other words than an item, they are other uses of its template."""
        reworded = {}
        for row, (number, share) in self.found.items():
            if share < 1 and row not in self._mistyped:
                reworded[row] = number
        uses = Counter(reworded.values())
        for row, number in reworded.items():
            if uses[number] > _RARE:
                self.doubtful[row] = self.found.pop(row)

    def _read(self, fields: Fields, is_named: bool) -> Iterator[tuple[int, _Item]]:
        def rank(name: str) -> int | None:
            """The likeliest question comes first. None is for a side field."""
            field = fields[name]
            column = path_of(name)[0]
            if not field.is_compared or path_of(name)[-1] in ("role", "from", "type"):
                return None
            if not (is_named and "[" not in name) and (field.is_outcome or field.is_fixed):
                return None
            if (
                is_named
                or column in _QUESTIONS
                or name == fields.main
                or column in fields.shape[:1]
            ):
                if column in _QUESTIONS[:-2]:
                    return _QUESTIONS.index(column)
                return len(_QUESTIONS)
            if column in _CONTEXTS or field.is_input:
                return len(_CONTEXTS)
            return None

        rows: list[list[tuple[Any, str, str | bytes]]] = []
        for item in self.table:
            leaves = [leaf for leaf in fields.all_of(item, True) if _is_content(leaf[1])]
            ranked = [(rank(name), name, value) for name, value in leaves if rank(name) is not None]
            # An item with no field of a known kind is looked for by all of them.
            rows.append(ranked or [(0, name, value) for name, value in leaves])
        distinct = list(dict.fromkeys(tuple(v for _, _, v in row) for row in rows))
        holders = Counter(value for row in distinct for value in set(row))
        sample = [
            tuple(v for v in row if isinstance(v, str))
            for row in distinct[:: len(distinct) // _SAMPLE + 1]
        ]
        shared = passages_in(sample, max(_TEMPLATE_SHARE * len(sample), _TEMPLATE_ROWS))
        pattern = "|".join(map(re.escape, sorted(shared, key=len, reverse=True)))
        many = max(_TEMPLATE_SHARE * len(distinct), _TEMPLATE_ROWS)
        is_exact = self.fields.is_exact
        for number, row in enumerate(rows):
            # An instruction that many items share is none of them.
            row.sort(key=lambda leaf: (holders[leaf[2]] >= many, leaf[0], -len(leaf[2])))
            if not row:
                continue
            (_, name, question), *others = row
            pieces: list[str | bytes] = [question]
            if pattern and isinstance(question, str) and not is_exact:
                pieces = [max(re.split(pattern, question), key=len).strip() or question]
                if length_of(str(pieces[0])) <= SHORT:
                    pieces.append(question)
            pieces += sorted((v for _, _, v in others if holders[v] < many), key=len, reverse=True)
            first, *context = (_Text(piece, is_exact) for piece in pieces)
            self.looked_for[column_of(name)] = None
            self._seeks_outcomes |= fields[name].is_outcome
            yield number, _Item(first, context)


def _judge(
    item: _Item,
    texts: list[_Text],
    wholes: set[str | bytes],
    inputs: int,
    held: set[Gram],
    size: int,
) -> tuple[bool, float]:
    """Whether the row holds the item, and how much of its question or of its context."""
    question = item.question

    def is_there(part: _Text) -> bool:
        return any(text.holds(part) for text in texts)

    def missing(part: _Text) -> list[bool]:
        return [gram not in held for gram in grams(part.words, size)] or [not is_there(part)]

    gaps = missing(question)
    share = 1 - sum(gaps) / len(gaps)
    if share == 1 and is_there(question):
        if not item.context or question.length >= _DISTINCT:
            return question.key in wholes or question.length > SHORT, 1.0
        is_alone = question.length > SHORT and 2 * len(question.words) > inputs
        return is_alone or all(map(is_there, item.context)), 1.0
    if share >= _LEAST_CONTAINED and question.length >= _LONG and share < 1:
        # A run of lost words, or a changed end, is another question on the same passage.
        is_other = gaps[-1] or any(map(all, grams(gaps, size + 2)))
        words = {word for text in texts for word in text.words}
        return not is_other and all(w in words for w in question.words if w[:1].isdigit()), share
    passages = [missing(part) for part in item.context[:1] if part.length >= _DISTINCT]
    return False, max([share, *(1 - sum(each) / len(each) for each in passages)])


def _is_mistyped(question: _Text, texts: list[_Text]) -> bool:
    """Whether each of its words that the row lacks is there with one slip."""
    own = Counter(word.decode() for word in question.words)
    held = Counter(word.decode() for text in texts for word in text.words)
    lacking = own - held
    others = held - own
    return bool(lacking) and all(
        any(kind_of_slip(other, word) for other in others) for word in lacking
    )


def _anchors(parts: list[tuple[int, list[bytes]]], size: int) -> dict[int, dict[Gram, list[int]]]:
    """By size, a rare stretch of each section of a part. Where none is rare, longer ones serve."""
    parts = [(number, words) for number, words in parts if len(words) >= size]
    if not parts:
        return {}
    distinct = {tuple(words) for _, words in parts}
    holders = Counter(gram for words in distinct for gram in set(grams(words, size)))
    uses = Counter(word for words in distinct for word in words)
    found = defaultdict(list)
    unsettled = []
    for number, words in parts:
        own = list(grams(words, size))
        step = -(-len(own) // _ANCHORS)
        sections = (own[start : start + step] for start in range(0, len(own), step))
        best = {min(s, key=lambda g: (holders[g], min(map(uses.__getitem__, g)))) for s in sections}
        rare = [gram for gram in best if holders[gram] <= _RARE]
        if not rare and len(words) >= 2 * size:
            unsettled.append((number, words))
            continue
        for gram in rare or [min(sorted(best), key=holders.__getitem__)]:
            found[gram].append(number)
    return ({size: dict(found)} if found else {}) | _anchors(unsettled, 2 * size)


def _is_content(value: str | bytes) -> bool:
    """A text, or a file's bytes."""
    if isinstance(value, str):
        return bool(value.strip())
    return value[:1] == b"<"
