"""Each row's counts of tokens and of token pairs, kept in a temporary file."""

import hashlib
from array import array
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse

from ..._data.records.forms import Record
from ..._storage.checksums import key_of
from ..._storage.files import scratch_file
from .tokens import Ragged, Tokeniser

_PAIR_BITS = 19
PAIRS = 1 << _PAIR_BITS  # Pairs of tokens are hashed into this many columns.
_CHUNK_ROWS = 16_384
_CHUNK_CHARACTERS = 1 << 22


class Bags(NamedTuple):
    tokens: sparse.csr_array  # (rows, vocabulary)
    pairs: sparse.csr_array  # (rows, PAIRS)

    def take(self, rows: np.ndarray | slice) -> "Bags":
        return Bags(self.tokens[rows], self.pairs[rows])

    @classmethod
    def joined(cls, parts: list["Bags"]) -> "Bags":
        return cls(*(sparse.vstack(each, format="csr") for each in zip(*parts, strict=True)))


class BagFile:
    """Filled in one pass over the records. It is read again a chunk at a time."""

    def __init__(self, records: Iterable[Record], tokeniser: Tokeniser) -> None:
        self._file = scratch_file(self)
        self._tokeniser = tokeniser
        self._digest = hashlib.sha256()
        self._starts = [0]
        self._keys = array("q")
        self.widths = (tokeniser.vocabulary, PAIRS)
        # For each token and each pair, how many rows hold it.
        self.holders = [np.zeros(width, np.int64) for width in self.widths]
        rows = []
        from_start = []
        characters = 0
        for record in records:
            content, loses_start = tokeniser.content_of(record)
            rows.append(content)
            from_start.append(loses_start)
            characters += len(content)
            if len(rows) == _CHUNK_ROWS or characters > _CHUNK_CHARACTERS:
                self._add(rows, from_start)
                rows = []
                from_start = []
                characters = 0
        if rows:
            self._add(rows, from_start)
        if tokeniser.cuts_start:  # Earlier stores sketched the other end, and must not be mixed in.
            self._digest.update(b"left")
        self.keys = torch.from_numpy(np.array(self._keys, np.int64))
        self.count = self._starts[-1]
        self.checksum = self._digest.hexdigest()

    def _add(self, rows: list[str | list[int]], from_start: list[bool]) -> None:
        self._digest.update(ascii(rows).encode())
        self._keys.extend(map(key_of, rows))
        tokens = self._tokeniser(rows, from_start)
        for ragged, width, holders in zip(
            (tokens, _pairs(tokens)), self.widths, self.holders, strict=True
        ):
            layout = (np.ones(len(ragged.values), np.int32), ragged.values, ragged.offsets)
            counts = sparse.csr_array(layout, (len(rows), width), copy=True)
            counts.sum_duplicates()
            holders += np.bincount(counts.indices, minlength=width)
            np.save(self._file, counts.data.clip(max=255).astype(np.uint8))
            np.save(self._file, counts.indices.astype(np.int32))
            np.save(self._file, counts.indptr.astype(np.int32))
        self._starts.append(self._starts[-1] + len(rows))

    def __iter__(self) -> Iterator[tuple[slice, Bags]]:
        self._file.seek(0)
        for start, stop in zip(self._starts, self._starts[1:], strict=False):
            layouts = [tuple(np.load(self._file) for _ in range(3)) for _ in self.widths]
            shapes = [(stop - start, width) for width in self.widths]
            yield slice(start, stop), Bags(*map(sparse.csr_array, layouts, shapes))

    def take(self, rows: np.ndarray) -> Bags:
        ordered = np.sort(rows)
        parts = [
            bags.take(ordered[(ordered >= span.start) & (ordered < span.stop)] - span.start)
            for span, bags in self
        ]
        return Bags.joined(parts).take(np.searchsorted(ordered, rows))


def _pairs(tokens: Ragged) -> Ragged:
    """Each token with the one before it, or with the start of its row."""
    values = tokens.values.astype(np.uint64) + 1
    before = np.roll(values, 1)
    before[tokens.offsets[:-1][np.diff(tokens.offsets) > 0]] = 0
    mixed = ((before << np.uint64(24)) + values) * np.uint64(0x9E3779B97F4A7C15)
    return Ragged((mixed >> np.uint64(64 - _PAIR_BITS)).astype(np.int32), tokens.offsets)
