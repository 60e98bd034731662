"""Which split a row belongs to, by a column or by its file's name."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from .records.conversion import cell
from .records.values import plain_name
from .tables.folders import MediaFiles, split_named_in
from .tables.table import Row, Table

_SAMPLE = 32
_HOLD_OUT = re.compile(r"h[eo]ld[-_ ]?out")


def is_held_out(split: Any) -> bool:
    name = str(split).lower()
    return split_named_in(name) not in (None, "train") or bool(_HOLD_OUT.search(name))


def names_splits(column: str, values: Iterable[Any]) -> bool:
    """A column such as 'subset' may be a topic, so its values must show it too."""
    if column in ("split", "data_split"):
        return True
    if column not in ("set", "subset", "partition", "fold"):
        return False
    return all(isinstance(value, str) and split_named_in(value) for value in values)


def splits_of_files(table: Table) -> dict[Path | None, str | None]:
    """Empty unless the files belong to several."""
    files = table.files
    if len(files) < 2:
        return {}
    root = os.path.commonpath([file.absolute().parent for file in files])
    found: dict[Path | None, str | None] = {}
    for file in files:
        # An image's own name says nothing about its split.
        named = file.parent if isinstance(table, MediaFiles) else file
        found[file] = split_named_in(os.path.relpath(named, root))
    if len(set(found.values())) > 1:
        return found
    return {}


@dataclass(frozen=True)
class Splits:
    column: Any  # A name, or the names that lead into a column; None if the files tell.
    files: dict[Path | None, str | None]

    @classmethod
    def of(cls, table: Table) -> "Splits | None":
        sample = [row.value for row in islice(table, _SAMPLE) if isinstance(row.value, Mapping)]
        for column in _columns(table, sample):
            last = column[-1] if isinstance(column, tuple) else column
            if names_splits(plain_name(last), (cell(row, column) for row in sample)):
                return cls(column, {})
        files = splits_of_files(table)
        if files:
            return cls(None, files)
        return None

    def name_of(self, row: Row) -> Any:
        if self.column is None:
            return self.files.get(row.place.file) or "train"
        return cell(row.value, self.column)


def _columns(table: Table, sample: list[Mapping[Any, Any]]) -> Iterator[Any]:
    for row in sample:
        yield from row
        for name, value in row.items():
            if plain_name(name) in ("meta", "metadata") and isinstance(value, Mapping):
                yield from ((name, key) for key in value)
    # Only the later rows of a file may have it. That is known once the file has been read.
    yield from vars(table).get("extent", (0, []))[1]
