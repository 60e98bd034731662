"""Training rows that contain an example of another file, under whatever names."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ..._records.forms import Text
from ..._records.shared_text import SharedText
from ..._tables.table import Table
from .fields import Fields
from .guards import contradict, numbers_and_symbols
from .leaves import Leaf, path_of
from .ngrams import CROWD, GRAM
from .normal_form import composed, words_in

Words = tuple[str, ...]
# Sentence punctuation is left out. A flag keeps its case: -r is not -R.
_TOKEN = re.compile(
    r"(?<![\w-])--?[A-Za-z]\w*|\d+(?:[.,]\d+)*(?!\w)|\w+|[^\w\s,.;:!?'\"‘’“”，。！？]"
)
_ANCHOR, _ANCHORS = 5, 4
# Under so many words an example must be a whole field; from so many it may have small changes.
_WHOLE, _LONG, _LEAST_CONTAINED = 6, 25, 0.8


def tokens_of(text: str) -> Words:
    text = composed(text if text.isascii() else " ".join(words_in(composed(text))))
    if " -" not in text:
        return tuple(_TOKEN.findall(text.lower()))
    return tuple(token if token[0] == "-" else token.lower() for token in _TOKEN.findall(text))


def _grams(words: Words, size: int) -> Iterator[Words]:
    return zip(*(words[start:] for start in range(size)), strict=False)


@dataclass(frozen=True)
class _Example:
    parts: list[Words]  # A row must contain them all. The first is the longest.
    is_whole: bool  # Whether the first must be a whole field.


class TestSet:
    """Called with each training row in turn. An example is its inputs, without its answers."""

    __test__ = False

    def __init__(self, table: Table, columns: Sequence[str], is_exact: bool) -> None:
        self.table, self.is_exact = table, is_exact
        self.found: dict[int, tuple[int, float]] = {}  # A row's example, and how much it holds.
        self.partial = 0  # Rows that hold an example's longest field, and not its others.
        has_all = {path_of(name)[0] for name in columns} <= {
            path_of(str(name))[0] for name in table.extent[1]
        }
        fields = Fields(table, columns if has_all else (), (), {})
        self.examples = list(self._examples(fields))
        if not any(example.parts for example in self.examples):
            raise ValueError(f"{table.name} holds no text to look for. Name a file of examples.")
        parts = {part for example in self.examples for part in example.parts}
        counts = Counter(hash(gram) for part in parts for gram in set(_grams(part, GRAM)))
        self._shared = {gram for gram, count in counts.items() if count > CROWD}
        self._anchors: dict[Words, list[int]] = defaultdict(list)
        self._wholes: dict[Words, list[int]] = defaultdict(list)
        for number, example in enumerate(self.examples):
            for first in example.parts[:1]:
                if example.is_whole:
                    self._wholes[first].append(number)
                for anchor in () if example.is_whole else _rarest(first, counts):
                    self._anchors[anchor].append(number)

    def __call__(self, position: int, leaves: list[Leaf]) -> None:
        texts = [self._words(value) for _, value in leaves if _is_content(value)]
        numbers = [n for text in texts for n in self._wholes.get(text, ())]
        for text in texts if self._anchors else ():
            for anchor in filter(self._anchors.__contains__, _grams(text, _ANCHOR)):
                numbers += self._anchors[anchor]
        best, is_partial = (0.0, 0), False
        for number in sorted(set(numbers)):
            first, *others = self.examples[number].parts
            if share := max(self._share(first, text) for text in texts):
                rest = (max(self._share(part, text) for text in texts) for part in others)
                best, is_partial = max(best, (min([share, *rest]), -number)), True
            if best[0] == 1:
                break
        if best[0]:
            self.found[position] = (-best[1], best[0])
        else:
            self.partial += is_partial

    def _words(self, value: str | bytes) -> Words:
        if isinstance(value, bytes):
            return (value.hex(),)
        return (composed(value),) if self.is_exact else tokens_of(value)

    def _examples(self, fields: Fields) -> Iterator[_Example]:
        rows = [
            [(n, v) for n, v in fields.all_of(row) if fields[n].is_compared and _is_content(v)]
            for row in self.table
        ]
        holders = Counter(leaf for row in set(map(tuple, rows)) for leaf in set(row))
        many = max(len(rows) / 10, 3)
        main = (v for row in rows[:: len(rows) // 2000 + 1] for n, v in row if n == fields.main)
        template = SharedText.of([Text(text) for text in main if isinstance(text, str)])
        for row in rows:
            asked = [
                (name, value)
                for name, value in row
                if not (fields[name].is_label or fields[name].is_answer or fields[name].is_setting)
                and path_of(name)[-1] not in ("role", "from", "type")
            ]
            # An instruction that many examples share is none of them.
            own = [leaf for leaf in asked if holders[leaf] < many] or asked or row
            parts = [part for _, value in own for part in self._pieces(value, template) if part]
            parts.sort(key=len, reverse=True)
            is_short = not parts or len(parts[0]) < _ANCHOR or sum(map(len, parts)) < _WHOLE
            yield _Example(parts, is_short)

    def _pieces(self, value: str | bytes, template: SharedText) -> list[Words]:
        if isinstance(value, str) and template.passages and not self.is_exact:
            pattern = "|".join(map(re.escape, sorted(template.passages, key=len, reverse=True)))
            pieces = list(map(tokens_of, re.split(pattern, value)))
            if max(map(len, pieces)) >= _WHOLE:
                return pieces
        return [self._words(value)]

    def _share(self, part: Words, text: Words) -> float:
        """How much of the part the text contains: 1, most of it, or 0."""
        if part == text or (not self.is_exact and _joined(part) in _joined(text)):
            return 1.0
        if len(part) < _LONG:
            return 0.0
        grams, held = list(_grams(part, GRAM)), set(_grams(text, GRAM))
        missing = [place for place, gram in enumerate(grams) if gram not in held]
        evidence = {gram for gram in grams if gram in held and hash(gram) not in self._shared}
        share = len(evidence) / (len(evidence) + len(missing) or 1)
        if share < _LEAST_CONTAINED or len(evidence) < _LONG - 2 * GRAM or not missing:
            return 0.0
        # A word is lost if no 3-gram around it is there.
        absent, last = set(missing), len(grams) - 1
        around = (range(max(i - GRAM + 1, 0), min(i, last) + 1) for i in range(len(part)))
        lost = [word for word, near in zip(part, around, strict=True) if absent.issuperset(near)]
        # A run of lost words is another question on the same passage.
        is_other = any(absent.issuperset(range(i, i + GRAM + 2)) for i in missing)
        is_other |= absent.issuperset(range(last - 1, last + 1))
        if is_other or numbers_and_symbols(" ".join(lost)) or contradict(lost, []):
            return 0.0
        return share


def _is_content(value: str | bytes) -> bool:
    """A text, or a file's bytes."""
    return bool(value.strip()) if isinstance(value, str) else value[:1] == b"<"


def _joined(words: Words) -> str:
    return f" {' '.join(words)} "


def _rarest(part: Words, counts: Counter[int]) -> set[Words]:
    """The rarest stretch in each of a few sections, of which a small change spares most."""
    grams = list(_grams(part, _ANCHOR))
    step = len(grams) if len(part) < _LONG else -(-len(grams) // _ANCHORS)

    def commonness(gram: Words) -> int:
        return sum(counts[hash(inner)] for inner in _grams(gram, GRAM))

    return {min(grams[at : at + step], key=commonness) for at in range(0, len(grams), step)}
