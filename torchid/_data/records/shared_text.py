"""Text that many rows share, such as a system prompt. It would drown what tells them apart."""

import hashlib
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from statistics import median
from typing import Any

from ..tables import jsontext
from .forms import Chat, Completion, Pair, Record, Text, Turn

# In scripts without spaces, each character counts as a word.
_WORD = re.compile(r"[\u0e00-\u0eff\u3040-\u9fff]|[^\s\u0e00-\u0eff\u3040-\u9fff]+")
_SYSTEM = ("system", "developer")
_GRAM = 4
_LEAST_WORDS = 10
_SAMPLE = 300
_MOST_WORDS = 3000
# A passage is shared if this part of the distinct rows holds it, and at least this many.
_SHARE = 0.1
_LEAST_ROWS = 3
# One that only some rows hold still marks their task, so its first words stay.
_NEARLY_ALL = 0.9
_KEPT_WORDS = 6
# With less than this left, the rows are near copies of one text and not a template's.
_LEAST_LEFT = 3


@dataclass(frozen=True)
class SharedText:
    passages: dict[str, str] = field(default_factory=dict)  # Each, and what takes its place.
    system_turns: frozenset[str] = frozenset()
    tools: frozenset[str] = frozenset()
    setting: dict[str, Any] | None = None  # A store's own, which may name more than was found.

    @classmethod
    def of(cls, sample: Sequence[Record]) -> "SharedText":
        chats = list({repr(r.turns): r for r in sample if isinstance(r, Chat)}.values())
        turns: Counter[str] = Counter()
        for chat in chats:
            turns.update({turn.text for turn in chat.turns if turn.role in _SYSTEM})
        tools = Counter(jsontext.dumps(chat.tools) for chat in chats if chat.tools)
        of_chats = cls(
            {},
            frozenset(text for text, count in turns.items() if count > 1 and text),
            frozenset(text for text, count in tools.items() if count > 1),
        )
        spaced = sample[:: len(sample) // _SAMPLE + 1]
        rows = list(dict.fromkeys(tuple(_prompts(of_chats.removed_from(r))) for r in spaced))
        return replace(of_chats, passages=passages_in(rows, max(_SHARE * len(rows), _LEAST_ROWS)))

    @classmethod
    def from_setting(
        cls, setting: dict[str, Any] | None, records: Iterable[Record]
    ) -> "SharedText":
        """A store names the texts by their checksums, so they are found again in the records."""
        setting = without_the_text(setting)
        if setting is None:
            return cls()
        wanted = setting["checksums"]
        missing = list(wanted["passages"])
        passages: dict[str, str] = {}
        turns: set[str] = set()
        tools: set[str] = set()
        for record in records:
            for each in list(missing):
                passage = _find_passage(record, each)
                if passage:
                    passages[passage] = passage[: each["kept"]]
                    missing.remove(each)
            if isinstance(record, Chat):
                texts = (turn.text for turn in record.turns if turn.role in _SYSTEM)
                turns.update(text for text in texts if _checksum(text) in wanted["system_turns"])
                if _checksum(jsontext.dumps(record.tools)) in wanted["tools"]:
                    tools.add(jsontext.dumps(record.tools))
            has_turns = len(turns) == len(wanted["system_turns"])
            if has_turns and len(tools) == len(wanted["tools"]) and not missing:
                break
        return cls(passages, frozenset(turns), frozenset(tools), setting)

    def as_setting(self) -> dict[str, Any] | None:
        if self.setting is not None or not self:
            return self.setting
        texts = {"passages": self.passages, "system_turns": self.system_turns, "tools": self.tools}
        return without_the_text(texts)

    def __bool__(self) -> bool:
        return bool(self.passages or self.system_turns or self.tools)

    @property
    def words(self) -> int:
        """In the longest of the texts."""
        texts = (*self.passages, *self.system_turns, *self.tools)
        return max((len(_WORD.findall(text)) for text in texts), default=0)

    def describe(self) -> str:
        longest = max((*self.passages, *self.system_turns, *self.tools), key=len)
        return f"text that many rows share, such as {longest[:40]!r}… ({self.words:,} words)"

    def removed_from(self, record: Record) -> Record:
        """A row that would be left empty stays whole."""
        short: Record = record
        if isinstance(record, Text):
            short = replace(record, text=self.without(record.text))
        elif isinstance(record, Pair):
            first = self.without(record.first)
            second = self.without(record.second)
            short = replace(record, first=first, second=second)
        elif isinstance(record, Completion):
            short = replace(record, prompt=self.without(record.prompt))
        elif isinstance(record, Chat):
            has_shared_tools = record.tools and jsontext.dumps(record.tools) in self.tools
            turns = tuple(turn for each in record.turns if (turn := self._turn(each)))
            short = replace(record, turns=turns, tools=() if has_shared_tools else record.tools)
        if any(text.strip() for text in texts_of(short)):
            return short
        return record

    def _turn(self, turn: Turn) -> Turn | None:
        if turn.role in _SYSTEM and turn.text in self.system_turns:
            return None
        if turn.role == "assistant" or not self.passages:
            return turn
        parts = (self.without(part) if isinstance(part, str) else part for part in turn.parts)
        return replace(turn, parts=tuple(parts))

    def without(self, text: str) -> str:
        short = text
        for passage in sorted(self.passages, key=lambda each: (-len(each), each)):
            short = short.replace(passage, self.passages[passage])
        if short == text:
            return text
        return short.lstrip()


def without_the_text(setting: dict[str, Any] | None) -> dict[str, Any] | None:
    """A manifest of version 1 spells the texts out, and a system prompt may be private."""
    if not setting or "checksums" in setting:
        return setting or None
    passages = [
        {"sha256": _checksum(text), "initial": text[0], "length": len(text), "kept": len(kept)}
        for text, kept in sorted(setting["passages"].items())
    ]
    whole = {name: sorted(map(_checksum, setting[name])) for name in ("system_turns", "tools")}
    return {"checksums": {"passages": passages, **whole}}


def _checksum(text: str) -> str:
    return hashlib.sha256(text.encode("utf-8", "surrogatepass")).hexdigest()


def _find_passage(record: Record, wanted: dict[str, Any]) -> str | None:
    for text in _prompts(record):
        start = text.find(wanted["initial"])
        while 0 <= start <= len(text) - wanted["length"]:
            passage = text[start : start + wanted["length"]]
            if _checksum(passage) == wanted["sha256"]:
                return passage
            start = text.find(wanted["initial"], start + 1)
    return None


def texts_of(record: Record) -> Iterator[str]:
    """In the order that a model reads them."""
    if isinstance(record, Text):
        yield record.text
    elif isinstance(record, Pair):
        yield from (record.first, record.second, record.answer or "")
    elif isinstance(record, Completion):
        yield from (record.prompt, record.completion)
    elif isinstance(record, Chat):
        yield from map(jsontext.dumps, record.tools)
        for turn in record.turns:
            yield turn.text
            yield from (f"{call.name} {jsontext.as_cell(call.arguments)}" for call in turn.calls)


def _prompts(record: Record) -> Iterator[str]:
    """An answer that many rows share is content, and is left alone."""
    if isinstance(record, Chat):
        return (turn.text for turn in record.turns if turn.role != "assistant")
    if isinstance(record, Pair):
        return iter((record.first, record.second))
    if isinstance(record, Completion):
        return iter((record.prompt,))
    return texts_of(record)


def passages_in(rows: list[tuple[str, ...]], least: float) -> dict[str, str]:
    """Those that at least so many of these distinct rows hold, and what takes each one's place."""
    words = {text: _words(text) for row in rows for text in row}
    grams = {text: _grams(found) for text, found in words.items()}
    holders_of: Counter[tuple[str, ...]] = Counter()
    for row in rows:
        holders_of.update({gram for text in row for gram in grams[text]})
    runs: Counter[str] = Counter()
    for text in chain.from_iterable(rows):
        for start, stop in _runs([holders_of[gram] for gram in grams[text]], least):
            runs[text[words[text][start].start() : words[text][stop + _GRAM - 2].end()]] += 1
    passages = {}
    for passage in (passage for passage, count in runs.items() if count >= least):
        holders = [" ".join(row) for row in rows if any(passage in text for text in row)]
        left = median(len(_words(text.replace(passage, " "))) for text in holders)
        if len(holders) >= least and left >= _LEAST_LEFT:
            opening = passage[: _words(passage)[_KEPT_WORDS - 1].end()]
            if len(holders) >= _NEARLY_ALL * len(rows):
                passages[passage] = ""
            else:
                passages[passage] = opening
    return passages


def _grams(words: list[re.Match[str]]) -> list[tuple[str, ...]]:
    spelled = [word[0] for word in words]
    return list(zip(*(spelled[start:] for start in range(_GRAM)), strict=False))


def _words(text: str) -> list[re.Match[str]]:
    return list(_WORD.finditer(text, 0, 8 * _MOST_WORDS))


def _runs(counts: list[int], least: float) -> Iterator[tuple[int, int]]:
    """Stretches of n-grams that about equally many rows hold: a passage ends where that changes."""
    start = 0
    for stop in range(1, len(counts) + 1):
        if stop == len(counts) or abs(counts[stop] - counts[start]) > 0.1 * counts[start]:
            if counts[start] >= least and stop - start + _GRAM - 1 >= _LEAST_WORDS:
                yield start, stop
            start = stop
