"""Data that has been read through once, before any model runs: which rows can be used."""

import random
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._messages import note
from .records.forms import Array, Needs, Picture, Record, Sound
from .records.reading import EmptyRow, Records
from .records.shapes import listed, name_test
from .tables.containers import as_table, spooled
from .tables.folders import MediaFiles
from .tables.table import Place, ReadOptions, Row, Table

# A decoded image or sound is large.
_SAMPLE, _MEDIA_SAMPLE = 2000, 16
_KINDS: dict[type, str] = {Array: "vector", Picture: "image", Sound: "audio"}


@dataclass
class UsableRows:
    table: Table | None  # None for a bare matrix.
    total: int
    left_out: set[int]

    @property
    def count(self) -> int:
        return self.total - len(self.left_out)

    def positions(self) -> np.ndarray:
        """Of the usable rows, among all."""
        return np.delete(np.arange(self.total), list(self.left_out))


@dataclass
class Examples(UsableRows):
    table: Table
    records: Records
    shapes: dict[str, int]
    first: Record
    sample: list[Row] = field(repr=False)  # From all over the data, in its order.

    @property
    def kind(self) -> str:
        return _KINDS.get(type(self.first), "text")

    @property
    def columns(self) -> list[Any]:
        return [".".join(n) if isinstance(n, tuple) else n for n in self.records.used]

    def leave_out(self, positions: Iterable[int]) -> None:
        self.left_out.update(positions)
        self.records.length = self.count

    def describe(self) -> str:
        shapes = " and ".join(self.shapes)
        origin = f", from {listed(self.columns)}" if self.columns else ""
        return f"{self.table.format}, {self.count:,} rows of {shapes}{origin}"


def open_rows(data: Any, *columns: Any, name: str = "data") -> Table:
    """``columns`` are names that the caller gave, which help to find a header."""
    is_name = name_test(*(column for column in columns if isinstance(column, str)))
    return spooled(as_table(data, ReadOptions(is_name=is_name), name))


def needs_without_model(table: Table, takes_vectors: bool) -> Needs:
    if isinstance(table, MediaFiles):
        return Needs((table.column,), extras=False)
    return Needs(vectors=takes_vectors, extras=False)


def read_examples(records: Records, skip_empty: bool) -> Examples:
    shapes, sample, empty = dict[str, int](), list[tuple[int, Row]](), dict[int, Place]()
    table, names = records.table, dict[str, Any]()
    chance, count, width, room = random.Random(0).random, 0, None, _SAMPLE
    has_names = table.format != "Python"
    for position, row in enumerate(records.rows()):
        if has_names:
            names.update(row.value)
        try:
            record = records.read(row)
        except EmptyRow:
            if not skip_empty:
                raise
            empty[position] = row.place
            continue
        own_width = len(record.values) if records.needs.vectors and type(record) is Array else None
        if count and own_width != width:
            raise ValueError(
                f"{row.place}: it is unlike the first row in kind or length. Correct or remove it."
            )
        if not count and type(record) in _KINDS:
            room = _MEDIA_SAMPLE
        count, width = count + 1, own_width
        shapes[record.shape] = shapes.get(record.shape, 0) + 1
        if (slot := int(chance() * count) if count > room else count - 1) < room:
            sample[slot : slot + 1] = [(position, row)]
    if not count:
        raise ValueError(f"{table.name}: every row is empty. Set column= (--column) to another.")
    if empty:
        note(f"Left out {len(empty):,} row(s) with no example, first {next(iter(empty.values()))}.")
    if has_names:
        table.extent = count + len(empty), list(names)  # It would cost another pass.
    left_out = records.left_out = set(empty)
    records.length = count
    rows = [row for _, row in sorted(sample, key=lambda each: each[0])]
    total = count + len(empty)
    return Examples(table, total, left_out, records, shapes, records.read(rows[0]), rows)
