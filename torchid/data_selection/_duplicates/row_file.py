"""One pass over the data. Each row's compared fields wait in a temporary file of our own."""

import hashlib
import marshal
import os
import tempfile
import weakref
from array import array
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from ..._tables.folders import MediaFiles, split_named_in
from ..._tables.table import Row, Table
from .fields import Fields
from .leaves import Leaf, as_columns
from .normal_form import composed, normal_form

# A later version writes equal values differently, by which of them are one object.
_MARSHAL_VERSION = 2


class RowFile:
    """With ``normalises``, the texts are in their normal form. ``watch`` sees them before that."""

    def __init__(
        self,
        table: Table,
        fields: Fields,
        normalises: bool,
        progress: bool,
        watch: Callable[[int, list[Leaf]], None] | None = None,
    ) -> None:
        self.table, self.fields, self.normalises = table, fields, normalises
        self._file = tempfile.TemporaryFile(buffering=1 << 15)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self.split_names: dict[str | bytes | None, int] = {}
        self._splits_of_files = _splits_of(table.files)
        self._media = table if isinstance(table, MediaFiles) else None
        self.empty = 0
        digests, inputs, ends, splits = bytearray(), bytearray(), array("q", [0]), array("i")
        columns: dict[Any, Any] = {}
        rows = tqdm(
            table, "Reading", table.length, unit="row", disable=not progress, delay=2, mininterval=1
        )
        for position, row in enumerate(rows):
            columns.update(as_columns(row.value))
            everything = fields.all_of(row)
            leaves = [leaf for leaf in everything if fields[leaf[0]].is_compared]
            if watch is not None:
                watch(position, leaves)
            leaves = self._prepared(leaves)
            content = marshal.dumps(leaves, _MARSHAL_VERSION)
            ends.append(ends[-1] + self._file.write(content))
            digest = _digest(content if leaves else self._of_empty(everything))
            asked = leaves
            if len(leaves) > 1:
                asked = [leaf for leaf in leaves if not fields[leaf[0]].is_label_when(leaf[1])]
            has_both = 0 < len(asked) < len(leaves)
            digests += digest
            inputs += (_digest(marshal.dumps(asked, _MARSHAL_VERSION)) if has_both else digest)[:8]
            splits.append(self._split(row, everything))
        if not splits:
            raise ValueError(f"{table.name} is empty: it holds no examples. Add at least one.")
        if table.format != "Python":
            table.extent = len(splits), list(columns)  # It would cost another pass.
        self.count, self._ends, self.splits = len(splits), ends, np.array(splits)
        self.digests = np.frombuffer(digests, np.uint64).reshape(-1, 2)
        self.inputs = np.frombuffer(inputs, np.uint64)  # Digests of the rows without their labels.

    def __getitem__(self, position: int) -> list[Leaf]:
        start, stop = self._ends[position], self._ends[position + 1]
        self._file.seek(start)
        return marshal.loads(self._file.read(stop - start))

    def each(self, positions: np.ndarray) -> Iterator[list[Leaf]]:
        return map(self.__getitem__, positions)

    def sizes(self) -> np.ndarray:
        """In bytes."""
        return np.diff(self._ends)

    def normal_forms(self, leaves: list[Leaf]) -> list[Leaf]:
        fields, is_alone = self.fields, len(leaves) == 1
        return [
            (n, normal_form(v, fields[n].is_code, is_alone) if isinstance(v, str) else v)
            for n, v in leaves
        ]

    def _prepared(self, leaves: list[Leaf]) -> list[Leaf]:
        if (table := self._media) is not None:
            leaves = [
                (n, _digest(Path(str(v)).read_bytes()) if n == table.column else v)
                for n, v in leaves
            ]
        if self.normalises:
            return [leaf for leaf in self.normal_forms(leaves) if leaf[1] or "[" in leaf[0]]
        is_filled = any(value.strip() for _, value in leaves)
        return [(n, composed(v) if isinstance(v, str) else v) for n, v in leaves] * is_filled

    def _of_empty(self, everything: list[Leaf]) -> bytes:
        """Rows that have nothing to compare are copies only if all else is equal."""
        self.empty += 1
        return b"empty" + marshal.dumps(everything, _MARSHAL_VERSION)

    def _split(self, row: Row, everything: list[Leaf]) -> int:
        name: str | bytes | None = None
        if self.fields.split is not None:
            name = dict(everything).get(self.fields.split)
        elif self._splits_of_files:
            file = self._media.files[row.place.number - 1] if self._media else row.place.file
            name = self._splits_of_files.get(file)
        return self.split_names.setdefault(name, len(self.split_names))


def _splits_of(files: list[Path]) -> dict[Path | None, str | None]:
    if len(files) < 2:
        return {}
    root = os.path.commonpath([file.absolute().parent for file in files])
    found: dict[Path | None, str | None] = {
        file: split_named_in(os.path.relpath(file, root)) for file in files
    }
    return found if len(set(found.values())) > 1 else {}


def _digest(content: bytes) -> bytes:
    return hashlib.blake2b(content, digest_size=16).digest()
