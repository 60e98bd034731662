"""Which of a table's fields are compared, and what part each plays."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence, Sized
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

from ..._data.records.forms import Needs
from ..._data.records.shapes import CHATS, LONE_TEXTS, Names, known_layouts, listed
from ..._data.records.values import media_kind, plain_name
from ..._data.splits import names_splits
from ..._data.tables.table import Row, Table
from .leaves import Leaf, column_of, leaves_of, path_of
from .words import is_short

_SAMPLE_ROWS = 1000
_SAMPLE_LEAVES = 100_000
_SAMPLED_CHARACTERS = 2000
_LABEL = re.compile(
    r"(.*_)?(labels?|class|category|intent|sentiment|rating|stars|score|tags?|gold|y)(_(id|name|text))?"
)
_ANSWER = re.compile(
    r"(.*_)?(answers?|outputs?|responses?|completion|solution|targets?|chosen|rejected|tgt|"
    r"summary|explanation|rationale|reasoning|refs?|references?|correct\w*)(_(text|key|[a-z0-9]))?"
)
_ROLE = re.compile(r"\[(\w+)\]")
_ASKERS = ("user", "human", "prompter")
_SYSTEM = ("system", "developer")
_SETTING = ("system", "system_prompt", "system_message", "tools", "functions")
_CALL_ID = re.compile(r"[^.]*\]\.(tool_calls\[\]\.id|tool_call_id|content\[\]\.(tool_use_)?id)")
_ROWS = "doc|document|row|record|example|sample|post|comment|message|conversation|chat|task|prompt"
# These may name what a row is about, such as the page to summarise, and not the row itself.
_REFERENCE = re.compile(
    r"(doc|document|post|comment|message|conversation|chat|task|prompt)_?[a-z]*id(_str)?|"
    r"(source_?)?url|source|link"
)
# What says where a row came from, and not what it is. Its name and its values must both show it.
_BOOKKEEPING = {
    "a unique id": (
        rf"(({_ROWS})?_)?(id|uuid|guid|uid)(_str)?|qid|pk|idx|index|(row|line)_(number|num|no)|"
        r"unnamed:_\d+|_index_level_\d_|",
        r"[!-~]*",
    ),
    "a timestamp": (
        r"(timestamp|created|updated|modified|\w+ed_(at|on)|date_\w+ed)(_(utc|gmt|ms|iso))?",
        r"(?=(\D*\d){8})\S+( +\S+){0,5}|",
    ),
    "an address": (r"(source_)?url|source|link", r"https?://\S+|"),
}
_UNIQUE = 0.9
Match = Literal["exact", "words", "near", "meaning"]


@dataclass(frozen=True)
class Field:
    is_wanted: bool  # The caller did not leave it out.
    is_compared: bool
    is_input: bool  # Only an input may have harmless differences.
    is_outcome: bool  # A label or an answer.
    is_fixed: bool  # A label, a system prompt or a tool's schema has no near copies.
    is_call_id: bool


class Fields(dict[str, Field]):
    """By leaf's name. The first rows decide, and a field that only comes later is compared."""

    def __init__(
        self,
        table: Table,
        columns: Sequence[str],
        ignore: Sequence[str],
        left_out: dict[str, str],
        match: Match = "words",
        answer: str | None = None,
    ) -> None:
        """``left_out`` holds columns that serve another purpose, each with that purpose."""
        is_exact = match == "exact"
        self.is_exact = is_exact
        self._answer = path_of(answer) if answer else None
        self._only = [path_of(name) for name in columns]
        self._reasons = {path_of(name): why for name, why in left_out.items()}
        self._reasons |= {path_of(name): "as asked" for name in ignore}
        entered = {path[0] for path in (*self._only, *self._reasons) if len(path) > 1}
        self._opened = entered if is_exact else entered | {*CHATS}
        self.ignored: dict[str, str] = {}
        self._values: dict[str, list[str | bytes]] = defaultdict(list)
        # Shards may each count from 0, and an exact copy repeats its id.
        sample = dict.fromkeys(self._sample(table))
        held: dict[str, set[tuple[object, str | bytes]]] = defaultdict(set)
        for file, leaves in sample:
            for name, value in leaves:
                self._values[name].append(value)
                held[name].add((file, value))
        self._check_named(table, [*columns, *ignore])
        self.split = next(filter(self._is_split, self._values), None)
        if self.split is not None:
            self._reasons[path_of(self.split)] = "each split is kept apart"
        self.shape = _shape_of(list(dict.fromkeys(path_of(name)[0] for name in self._values)))
        self.bookkeeping: dict[str, str] = {}
        # They keep rows apart, but rows that differ only there are listed as near copies.
        self.references: set[str] = set()
        if self.shape and not (is_exact or self._only):
            self._find_bookkeeping(held, is_lossy=match != "words")
        self.main = self._main()

    def _find_bookkeeping(self, held: Mapping[str, Sized], is_lossy: bool) -> None:
        for name, values in self._values.items():
            reason = _bookkeeping(name, values)
            if reason is None or self._reason(name) or len(held[name]) < _UNIQUE * len(values):
                continue
            if _REFERENCE.fullmatch(path_of(name)[-1]) and not is_lossy:
                self.references.add(name)
            else:
                self.bookkeeping[name] = reason

    def without_references(self, leaves: list[Leaf]) -> list[Leaf]:
        if not self.references:
            return leaves
        return [leaf for leaf in leaves if leaf[0] not in self.references]

    def all_of(self, row: Row, opens_all: bool = False) -> list[Leaf]:
        try:
            return leaves_of(row.value, None if opens_all else self._opened)
        except ValueError as error:
            raise ValueError(f"Cannot use {row.place}: {error}") from None

    def is_fixed(self, name: str, value: str | bytes) -> bool:
        return self[name].is_fixed or is_short(value)

    @property
    def compared(self) -> list[str]:
        """A column is named whole, unless a part of it is left out."""
        parted = {path_of(name)[0] for name in self.ignored}
        names = (column_of(name) for name, field in self.items() if field.is_compared)
        return list({n if path_of(n)[0] in parted else n.partition(".")[0]: 0 for n in names})

    def __missing__(self, name: str) -> Field:
        path = path_of(name)
        asked = self._reason(name)
        reason = asked or self.bookkeeping.get(name)
        if reason:
            self.ignored[column_of(name)] = reason
        is_outcome = self._is_outcome(name)
        is_setting = _is_setting(name)
        is_input = path[0] in (*self.shape, *LONE_TEXTS) or name == self.main or is_setting
        is_input = bool(is_input or _ROLE.search(name) or path in self._only) and not is_outcome
        is_fixed = is_setting or any(map(_LABEL.fullmatch, path))
        is_id = not self.is_exact and _CALL_ID.fullmatch(name) is not None
        self[name] = Field(not asked, not reason, is_input, is_outcome, is_fixed, is_id)
        return self[name]

    def _sample(self, table: Table) -> Iterator[tuple[object, tuple[Leaf, ...]]]:
        count = 0
        for _, row in zip(range(_SAMPLE_ROWS), table, strict=False):
            leaves = tuple((n, value[:_SAMPLED_CHARACTERS]) for n, value in self.all_of(row))
            yield row.place.file, leaves
            count += len(leaves)
            if count > _SAMPLE_LEAVES:
                return

    def _reason(self, name: str) -> str | None:
        path = path_of(name)
        for start, reason in self._reasons.items():
            if path[: len(start)] == start and start not in self._only:
                return reason
        is_named = any(path[: len(start)] == start for start in self._only)
        if self._only and not is_named:
            return "not among the columns"
        return None

    def _is_outcome(self, name: str) -> bool:
        roles = _ROLE.findall(name)
        if roles:
            return roles[0] not in _ASKERS + _SYSTEM
        is_named = any(_ANSWER.fullmatch(key) or _LABEL.fullmatch(key) for key in path_of(name))
        return is_named or path_of(name) == self._answer

    def _is_split(self, name: str) -> bool:
        if "[" in name or (path := path_of(name)) in self._reasons:
            return False
        return names_splits(path[-1], self._values[name])

    def _main(self) -> str | None:
        """The input that has the most text which differs from row to row."""

        def weight(name: str) -> tuple[bool, bool, int]:
            texts = {value for value in self._values[name] if isinstance(value, str)}
            is_asked = bool(texts) and not (self._is_outcome(name) or _is_setting(name))
            return is_asked, bool(texts), sum(map(len, texts))

        apart = {*self.bookkeeping, *self.references}
        names = (name for name in self._values if not (self._reason(name) or name in apart))
        best = max(names, key=weight, default=None)
        if best and weight(best)[1]:
            return best
        return None

    def _check_named(self, table: Table, wanted: list[str]) -> None:
        def names() -> Iterator[str]:
            yield from self._values
            for row in table:
                yield from map(str, row.value if isinstance(row.value, dict) else ())
                yield from (name for name, _ in self.all_of(row))

        for name, path in zip(wanted, map(path_of, wanted), strict=True):
            if not any(path_of(each)[: len(path)] == path for each in names()):
                known = listed(list(dict.fromkeys(map(column_of, self._values))))
                raise ValueError(f"{table.name} has no column {name!r}. Name one of {known}.")


def _shape_of(columns: list[str]) -> list[str]:
    """The columns of the shape that the reading layer recognises, if it does."""
    with suppress(ValueError, StopIteration):
        return list(next(known_layouts(Names(columns), Needs())).columns.values())
    return [name for name in columns if name in LONE_TEXTS]


def _is_setting(name: str) -> bool:
    return path_of(name)[0] in _SETTING or not {*_SYSTEM}.isdisjoint(_ROLE.findall(name))


def _bookkeeping(name: str, values: list[str | bytes]) -> str | None:
    outer, _, last = name.rpartition(".")
    if plain_name(outer) not in ("", "meta", "metadata") or "[" in name:
        return None  # Inside an answer, a list or a tool's call, any key may be content.
    last = plain_name(re.sub("(?<=[a-z])(?=[A-Z])", "_", last))
    texts = (v.strip() if isinstance(v, str) else v.decode("latin-1") for v in values)
    for reason, (names, value) in _BOOKKEEPING.items():
        if re.fullmatch(names, last):
            if all(re.fullmatch(value, t) and not media_kind(t) for t in texts):
                return reason
            return None
    return None
