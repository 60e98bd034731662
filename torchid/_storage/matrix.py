"""A matrix on disk, in one file or many."""

import os
from bisect import bisect_right
from functools import lru_cache
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._numerics.rows import Rows, as_signed
from .files import PathLike
from .shards import Shard, find_shards

_OPEN_FILES = 64


class StoredMatrix:
    """A matrix (n, d) that stays on disk. Indexing its rows loads them: ``matrix[:]`` is all.

    The functions that take one also take its path. Build it yourself to choose a tensor
    or a device.

    Args:
        path: A .npy or safetensors file, a folder of them in natural order of their names,
            or an embedding store.
        key: The tensor's name, where a safetensors file holds several matrices.
        device: Where chunks are computed on.

    Raises:
        ValueError: If the files hold no matrix, or a store is unfinished or damaged.

    Example:
        >>> import numpy, torchid
        >>> numpy.save("rows.npy", numpy.eye(4, dtype="float32"))
        >>> torchid.StoredMatrix("rows.npy")[[2]]
        tensor([[0., 0., 1., 0.]])
    """

    def __init__(
        self, path: PathLike, *, key: str | None = None, device: torch.device | str = "cpu"
    ) -> None:
        self.path = Path(path).expanduser().absolute()
        self._rows = StoredRows(find_shards(self.path, key), torch.device(device))
        self.shape = torch.Size((self._rows.count, self._rows.width))
        self.dtype = self._rows.stored_dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __fspath__(self) -> str:
        return os.fspath(self.path)

    def __getitem__(self, rows: Any) -> Tensor:
        if isinstance(rows, slice):
            rows = torch.arange(*rows.indices(len(self)))
        indices = torch.as_tensor(rows)
        if indices.numel() and (isinstance(rows, tuple) or indices.dtype not in _INDEX_DTYPES):
            raise TypeError("Index a StoredMatrix by row positions or a slice of rows.")
        if ((indices < -len(self)) | (indices >= len(self))).any():
            raise IndexError(f"A row is out of range: {self.path} has {len(self)} rows.")
        try:
            found = self._rows.fetch(indices.long().reshape(1, -1) % max(len(self), 1))
        finally:
            self._rows.unmap()
        return found.view(*indices.shape, self.shape[1])

    def __repr__(self) -> str:
        return f"StoredMatrix({str(self.path)!r}, shape={tuple(self.shape)}, dtype={self.dtype})"


_INDEX_DTYPES = (torch.int64, torch.int32)


class StoredRows(Rows):
    def __init__(self, shards: list[Shard], device: torch.device, name: str = "X") -> None:
        first = shards[0]
        for shard in shards:
            if (shard.shape[1], shard.dtype) != (first.shape[1], first.dtype):
                raise ValueError(
                    f"{shard.name} has width {shard.shape[1]} and {shard.dtype}, but {first.name} "
                    f"has {first.shape[1]} and {first.dtype}. Keep one matrix's shards in a folder."
                )
        self.shards = [shard for shard in shards if shard.shape[0]] or [first]
        self.starts = [0, *accumulate(shard.shape[0] for shard in self.shards)]
        super().__init__((1, self.starts[-1], first.shape[1]), first.dtype, device, name)
        self._open = lru_cache(_OPEN_FILES)(_open)

    @classmethod
    def of(cls, source: "StoredMatrix | PathLike | np.memmap", name: str) -> "StoredRows":
        if isinstance(source, np.memmap):
            return cls([Shard.of(name, lambda: source)], torch.device("cpu"), name)
        rows = (source if isinstance(source, StoredMatrix) else StoredMatrix(source))._rows
        return cls(rows.shards, rows.device, name)

    def read(self, span: slice) -> Tensor:
        parts = []
        for number in range(self._holder(span.start), self._holder(span.stop - 1) + 1):
            start = self.starts[number]
            parts.append(self._part(number, slice(max(span.start - start, 0), span.stop - start)))
        return (parts[0] if len(parts) == 1 else torch.cat(parts))[None].to(self.device)

    def fetch(self, indices: Tensor) -> Tensor:
        wanted = indices[0].cpu().numpy()
        holders = np.searchsorted(self.starts, wanted, side="right") - 1
        rows = torch.empty(len(wanted), self.width, dtype=self.stored_dtype, device="cpu")
        for number in np.unique(holders):
            places = np.flatnonzero(holders == number)
            part = self._part(number, wanted[places] - self.starts[number])
            as_signed(rows)[places] = as_signed(part)
        return rows[None].to(self.device)

    def unmap(self) -> None:
        """Windows cannot replace a file that stays mapped, and elsewhere the old one is read."""
        self._open.cache_clear()

    def describe(self, index: int) -> str:
        number = self._holder(index)
        within = f" (row {index - self.starts[number]} of {self.shards[number].name})"
        return f"row {index}{within if len(self.shards) > 1 else ''}"

    def _holder(self, index: int) -> int:
        return bisect_right(self.starts, index) - 1

    def _part(self, number: int, rows: slice | np.ndarray) -> Tensor:
        shard = self.shards[number]
        return shard.tensor(self._open(shard)[rows])


def _open(shard: Shard) -> np.ndarray:
    array = shard.open()
    if array.shape != shard.shape:
        raise ValueError(f"{shard.name} changed while it was being read. Open it again.")
    return array
