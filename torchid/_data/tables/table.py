"""Rows that can be read again and again without being held, each with its place."""

import os
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, starmap
from operator import lt
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

MAX_RECORD = 2**24
T = TypeVar("T")


class Place(NamedTuple):
    """Where a row is, as an error names it. Without a file, ``number`` is a Python index."""

    file: Path | None
    unit: str
    number: int

    def without_folders(self) -> "Place":
        if self.file is None:
            return self
        return self._replace(file=Path(self.file.name))

    def __str__(self) -> str:
        if self.file is None:
            return f"{self.unit}[{self.number}]"
        if self.unit == "file":
            return str(self.file)
        return f"{self.file}, {self.unit} {self.number}"


class Row(NamedTuple):
    place: Place
    value: Any  # A file's row is a dict of columns; a Python container's may be anything.


@dataclass(frozen=True)
class ReadOptions:
    encoding: str | None = None
    delimiter: str | None = None
    header: bool | None = None
    sheet: str | None = None
    # Recognises the column names that tell a header from a title.
    is_name: Callable[[str], bool] = lambda _: False


class Table(ABC):
    name: str
    format: str
    length: int | None = None  # If it is known without a pass.
    repeatable = True  # Whether a second pass yields the same rows.
    bare = False  # JSON held texts or chats, not objects.

    @abstractmethod
    def __iter__(self) -> Iterator[Row]: ...

    def batches(self, with_any_index: bool = False) -> Iterator[Any] | None:
        """The rows as Arrow record batches, if the file has types of its own to keep.

        An index that pandas gave them becomes a column, unless it only counts from 0.
        """
        return None

    def json_lines(self) -> Iterator[str] | None:
        """Each row's own line, if the file is JSON Lines."""
        return None

    @property
    def files(self) -> list[Path]:
        return []

    @property
    def class_names(self) -> dict[str, tuple[str, ...]]:
        """For each ``ClassLabel`` column of `datasets`, the names that its numbers stand for."""
        return {}

    @cached_property
    def extent(self) -> tuple[int, list[str]]:
        """How many rows there are, and every column that any has."""
        count = 0
        columns: dict[str, Any] = {}
        for row in self:
            columns.update(row.value if isinstance(row.value, Mapping) else ())
            count += 1
        if not count:
            raise ValueError(f"{self.name} holds no examples. Pass a file with at least one.")
        return count, list(columns)

    def rows_at(self, wanted: Collection[int]) -> Iterator[tuple[int, Row]]:
        """With their positions, in the table's order."""
        numbered = zip(range(max(wanted, default=-1) + 1), self, strict=False)
        return ((position, row) for position, row in numbered if position in wanted)

    def take(self, positions: Sequence[int]) -> list[Row]:
        found = dict(self.rows_at(set(positions)))
        for position in positions:
            if position not in found:
                raise self._lacks(position)
        return [found[position] for position in positions]

    def stream(self, positions: Sequence[int]) -> Iterator[Row]:
        """As `take`, but rows in ascending order are not held."""
        if not is_ascending(positions):
            yield from self.take(positions)
            return
        yield from self.among(self, positions)

    def among(self, items: Iterable[T], positions: Iterable[int]) -> Iterator[T]:
        """Of an item for each row, those at ascending positions."""
        rows = enumerate(items)
        for wanted in positions:
            for position, row in rows:
                if position == wanted:
                    yield row
                    break
            else:
                raise self._lacks(wanted)

    def _lacks(self, position: int) -> ValueError:
        return ValueError(f"{self.name} has no row {position}. Pass the data it was chosen from.")


class FileTable(Table):
    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path = path
        self.options = options
        self.name = str(path)

    @property
    def files(self) -> list[Path]:
        return [self.path]


def is_ascending(positions: Sequence[int]) -> bool:
    return all(starmap(lt, pairwise(positions)))


def stamp(table: Table) -> list[tuple[int, int]]:
    """Changes if a file does, after which positions from an earlier pass would be wrong."""
    return [(status.st_size, status.st_mtime_ns) for status in map(os.stat, table.files)]


def check_distinct(names: Sequence[Any], place: object) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"{place}: two columns are named {name!r}. Rename one.")
