"""Which of a table's fields are compared, and what part each plays."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from ..._records.shapes import listed
from ..._records.values import plain_name
from ..._tables.table import Row, Table
from .bookkeeping import holds_splits, reason_to_ignore
from .leaves import Leaf, column_of, leaves_of, path_of
from .normal_form import count_words, looks_like_code

_SAMPLE_ROWS, _SAMPLED_CHARACTERS = 1000, 2000
_LABEL = re.compile(
    r"(.*_)?(labels?|class|category|intent|sentiment|rating|stars|score|tags?|gold|y)(_(id|name|text))?"
)
_ANSWER = re.compile(
    r"(.*_)?(answers?|outputs?|responses?|completion|solution|targets?|chosen|rejected|tgt|"
    r"summary|explanation|rationale|reasoning|refs?|references?)(_(text|key|[a-z0-9]))?"
)
_CODE = re.compile(r"(.*_)?(code|command|cmd|sql|regex|script|patch|diff|smiles)")
_ROLE = re.compile(r"\[(\w+)\]")
_ASKERS, _SYSTEM = ("user", "human", "prompter"), ("system", "developer")
_SETTING = ("system", "system_prompt", "system_message", "tools", "functions")
_SHORT_ANSWER = 5


@dataclass(frozen=True)
class Field:
    is_compared: bool = True
    is_label: bool = False
    is_answer: bool = False
    is_setting: bool = False  # A system prompt or a tool's schema.
    is_code: bool = False

    def is_label_when(self, value: str | bytes) -> bool:
        if self.is_label or not self.is_answer:
            return self.is_label
        return isinstance(value, bytes) or len(value[:80].split()) <= _SHORT_ANSWER


class Fields(dict[str, Field]):
    """By leaf's name. The first rows decide, and a field that only comes later is compared."""

    def __init__(
        self,
        table: Table,
        columns: Sequence[str],
        ignore: Sequence[str],
        left_out: dict[str, str],
        reads_cells: bool = True,
    ) -> None:
        """``left_out`` holds columns that serve another purpose, each with that purpose."""
        self.reads_cells = reads_cells
        self._only = [path_of(name) for name in columns]
        self._reasons = {path_of(name): why for name, why in left_out.items()}
        self._reasons |= {path_of(name): "as asked" for name in ignore}
        self.ignored: dict[str, str] = {}
        rows = list(islice(table, _SAMPLE_ROWS))
        sample = [[(n, v[:_SAMPLED_CHARACTERS]) for n, v in self.all_of(row)] for row in rows]
        self._values: dict[str, list[str | bytes]] = defaultdict(list)
        for name, value in (leaf for leaves in sample for leaf in leaves):
            self._values[name].append(value)
        self._check_named(table, [*columns, *ignore])
        self.split = next(filter(self._is_split, self._values), None)
        if self.split is not None:
            self._reasons[path_of(self.split)] = "each split is kept apart"
        self._find_bookkeeping([row.place.file for row in rows], sample)
        self.main = self._main()

    def all_of(self, row: Row) -> list[Leaf]:
        try:
            return leaves_of(row.value, self.reads_cells)
        except ValueError as error:
            raise ValueError(f"Cannot use {row.place}: {error}") from None

    @property
    def compared(self) -> list[str]:
        names = list(dict.fromkeys(column_of(n) for n, field in self.items() if field.is_compared))
        return [n for n in names if not any(other.startswith(f"{n}.") for other in names)]

    def __missing__(self, name: str) -> Field:
        path, texts = path_of(name), self._texts(name)
        if (reason := self._reason(path)) is not None:
            self.ignored[column_of(name)] = reason
        roles, is_named_label = _ROLE.findall(name), any(map(_LABEL.fullmatch, path))
        is_answer = _is_answer(name)
        is_plain = len(path) == 1 and "[" not in name and name != self.main and not is_answer
        is_code = bool(_CODE.fullmatch(path[-1])) or (
            len(texts) >= 20 and 2 * sum(map(looks_like_code, texts)) > len(texts) and not roles
        )
        self[name] = Field(
            reason is None,
            is_named_label or (is_plain and self._looks_like_labels(name)),
            is_answer,
            path[0] in _SETTING or any(role in _SYSTEM for role in roles),
            is_code,
        )
        return self[name]

    def _reason(self, path: tuple[str, ...]) -> str | None:
        for start, reason in self._reasons.items():
            if path[: len(start)] == start and start not in self._only:
                return reason
        is_named = any(path[: len(start)] == start for start in self._only)
        return "not among the columns" if self._only and not is_named else None

    def _texts(self, name: str) -> list[str]:
        return [value for value in self._values.get(name, ()) if isinstance(value, str)]

    def _looks_like_labels(self, name: str) -> bool:
        values = self._values.get(name, [])
        longest = max(map(count_words, self._texts(name)), default=1)
        is_categorical = 5 * len(set(values)) <= len(values) and longest <= _SHORT_ANSWER
        return bool(values) and self.main is not None and (longest <= 1 or is_categorical)

    def _is_split(self, name: str) -> bool:
        path = path_of(name)
        return (
            "[" not in name
            and path not in self._reasons
            and holds_splits(path[-1], self._values[name])
        )

    def _find_bookkeeping(self, files: list[object], sample: list[list[Leaf]]) -> None:
        if self._only:
            return
        prose = {
            name for name in self._values if any(count_words(t) > 1 for t in self._texts(name))
        }
        siblings = {path_of(name)[0] for name in self._values}
        # Shards may each count from 0, and an exact copy repeats its id.
        distinct = dict.fromkeys(zip(files, map(tuple, sample), strict=True))
        held: dict[str, list[tuple[object, str | bytes]]] = defaultdict(list)
        for file, leaves in distinct:
            for name, value in leaves:
                held[name].append((file, value))
        for name, own in held.items():
            path = path_of(name)
            # Inside an answer, a list or a tool's call, any key may be content.
            is_beside = "[" not in name and (len(path) == 1 or path[0] in ("meta", "metadata"))
            last = plain_name(re.sub("(?<=[a-z])(?=[A-Z])", "_", name.rpartition(".")[2]))
            facts = (len(set(own)) / len(own), siblings, bool(prose - {name}))
            if is_beside and (reason := reason_to_ignore(last, self._values[name], *facts)):
                self._reasons.setdefault(path, reason)

    def _main(self) -> str | None:
        """The input that has the most text which differs from row to row."""

        def weight(name: str) -> tuple[bool, int]:
            is_aside = _is_answer(name) or any(map(_LABEL.fullmatch, path_of(name)))
            is_aside |= path_of(name)[0] in _SETTING or bool({*_SYSTEM} & {*_ROLE.findall(name)})
            return not is_aside, sum(map(len, set(self._texts(name))))

        names = (n for n in self._values if self._texts(n) and self._reason(path_of(n)) is None)
        return max(names, key=weight, default=None)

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


def _is_answer(name: str) -> bool:
    if roles := _ROLE.findall(name):
        return roles[0] not in _ASKERS + _SYSTEM
    return any(map(_ANSWER.fullmatch, path_of(name)))
