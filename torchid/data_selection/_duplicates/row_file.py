"""One pass over the data. Each row's compared fields wait in a temporary file of our own."""

import hashlib
import marshal
import mmap
import os
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from ..._data import images
from ..._data.records.conversion import as_columns
from ..._data.records.shared_text import SharedText, passages_in
from ..._data.records.values import media_kind, media_source
from ..._data.splits import splits_of_files
from ..._data.tables.table import Row, Table
from ..._storage.files import scratch_file
from .fields import Fields
from .leaves import Leaf
from .verdicts import firsts
from .words import is_short

# A later version writes equal values differently, by which of them are one object.
_MARSHAL_VERSION = 2
_SAMPLE_ROWS = 1000
_SAMPLE_BYTES = 1 << 20
_LEAST_SAMPLED_HOLDERS = 8


class RowFile:
    def __init__(
        self,
        table: Table,
        fields: Fields,
        progress: bool,
        watch: Callable[[int, Row], None] | None = None,
        embedded: str | None = None,
    ) -> None:
        """``embedded`` is the column that holds each row's vector, image or sound."""
        self.table = table
        self.fields = fields
        self._file = scratch_file(self)
        self.split_names: dict[str | bytes | None, int] = {}
        self._splits_of_files = splits_of_files(table)
        self._embedded = embedded
        # Rows that have nothing to compare are copies only if all is equal.
        self.empty: list[int] = []
        digests = bytearray()
        hashes = array("q")
        ends = array("q", [0])
        splits = array("i")
        columns: dict[Any, Any] = {}
        rows = tqdm(
            table, "Reading", table.length, unit="row", disable=not progress, delay=2, mininterval=1
        )
        for position, row in enumerate(rows):
            columns.update(as_columns(row.value))
            everything = fields.all_of(row)
            if watch is not None:
                watch(position, row)
            leaves = self._compared(self._with_media(row, everything))
            content = marshal.dumps(leaves, _MARSHAL_VERSION)
            ends.append(ends[-1] + self._file.write(content))
            if not leaves:
                self.empty.append(position)
                content += marshal.dumps(everything, _MARSHAL_VERSION)
            digests += _digest(content)
            asked = [leaf for leaf in leaves if self._is_asked(*leaf)]
            hashes.append(hash(tuple(asked or leaves or everything)))
            hashes.append(hash(tuple([x for x in everything if x[0] in fields.bookkeeping])))
            splits.append(self._split(row, everything))
        if not splits:
            raise ValueError(f"{table.name} is empty: it holds no examples. Add at least one.")
        table.length = len(splits)
        if table.format != "Python":
            table.extent = len(splits), list(columns)  # It would cost another pass.
        self.count = len(splits)
        self._ends = ends
        self._file.flush()
        # A mapping has no position, which forked workers would share.
        self._mapped = mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ)
        self.splits = np.array(splits)
        self.digests = np.frombuffer(digests, np.uint64).reshape(-1, 2)
        # Hashes of each row without its labels and answers, and of its ids and the like.
        self.inputs, self.bookkeeping = np.array(hashes).reshape(-1, 2).T

    def __getitem__(self, position: int) -> list[Leaf]:
        return marshal.loads(self._mapped[self._ends[position] : self._ends[position + 1]])

    def each(self, positions: Iterable[int]) -> Iterator[list[Leaf]]:
        return map(self.__getitem__, positions)

    def sizes(self) -> np.ndarray:
        """In bytes."""
        return np.diff(self._ends)

    def equal_rows(self, order: np.ndarray, *keys: np.ndarray) -> np.ndarray:
        """By a digest of 128 bits, which no two different rows can be expected to share."""
        return firsts(order, *self.digests.T, *keys)

    def shared_text(self, order: np.ndarray, holders: int) -> SharedText:
        """The passages that so many of these distinct rows hold, as far as a sample shows."""
        drawn = np.random.default_rng(0).permutation(np.sort(order))[:_SAMPLE_ROWS]
        drawn = drawn[self.sizes()[drawn].clip(max=_SAMPLE_BYTES // 64).cumsum() <= _SAMPLE_BYTES]
        sample = [
            tuple(v for n, v in leaves if isinstance(v, str) and not self.fields[n].is_fixed)
            for leaves in self.each(drawn)
        ]
        least = max(holders * len(drawn) / max(len(order), 1), min(holders, _LEAST_SAMPLED_HOLDERS))
        return SharedText(passages_in(sample, least))

    def _with_media(self, row: Row, leaves: list[Leaf]) -> list[Leaf]:
        """An image or a sound counts by its content, and not by its file's name."""
        column = self._embedded
        if column is None:
            return leaves
        value = as_columns(row.value).get(column)
        kind = media_kind(value)
        if kind is None or not isinstance(value, str | os.PathLike | Mapping):
            return leaves
        try:
            digest = _digest_of_file(media_source(value, row.place), kind)
        except (ValueError, OSError, TypeError):
            return leaves  # Then only its name can be compared.
        others = [leaf for leaf in leaves if leaf[0].partition(".")[0] != column]
        return [*others, (column, digest)]

    def _compared(self, everything: list[Leaf]) -> list[Leaf]:
        fields = self.fields
        leaves: list[Leaf] = []
        calls: dict[str | bytes, int] = {}
        for name, value in everything:
            if not (field := fields[name]).is_compared:
                continue
            if field.is_call_id:  # A random id says only which result answers which call.
                value = b"call %d" % calls.setdefault(value, len(calls))
            if fields.is_exact or value.strip() or "[" in name or "." in name:
                leaves.append((name, value))
        return leaves

    def _is_asked(self, name: str, value: str | bytes) -> bool:
        """A short value beside the inputs is taken for a label."""
        field = self.fields[name]
        if field.is_input or name in self.fields.references or name == self._embedded:
            return True
        return not (field.is_outcome or is_short(value))

    def _split(self, row: Row, everything: list[Leaf]) -> int:
        name: str | bytes | None = None
        if self.fields.split is not None:
            name = dict(everything).get(self.fields.split)
        elif self._splits_of_files:
            name = self._splits_of_files.get(row.place.file)
        return self.split_names.setdefault(name, len(self.split_names))


def _digest_of_file(source: Any, kind: str) -> bytes:
    if kind == "image":
        with suppress(ValueError), images.opened(source) as image:
            return images.digest_of_pixels(image)
    if isinstance(source, bytes):
        return _digest(source)
    return _digest(Path(source).read_bytes())


def _digest(content: bytes) -> bytes:
    return hashlib.blake2b(content, digest_size=16).digest()
