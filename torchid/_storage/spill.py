"""n × k arrays on disk: scratch space while they are built, and the finished .npy file."""

import math
import os
import tempfile
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .._numerics.rows import Rows
from .files import PathLike, atomic_file, check_replaceable, explaining_full_disk
from .matrix import StoredRows

_MOST_IN_HEAP = 1 << 27


def spill_to(output: PathLike, rows: Rows) -> Path:
    """Check ``output``, and put the rows' n × k arrays in unnamed files beside it."""
    path = Path(output).expanduser()
    if path.suffix.lower() != ".npy" or path.is_dir():
        raise ValueError(f"output must name a .npy file, got {str(output)!r}.")
    source = getattr(rows, "local", rows)
    for shard in source.shards if isinstance(source, StoredRows) else []:
        if path.resolve() == Path(getattr(shard.open(), "filename", None) or shard.name).resolve():
            raise ValueError(f"output is the input file {path}. Name another file.")
    check_replaceable(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=path.parent).close()

    def allocate(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
        if not math.prod(shape):
            return torch.empty(shape, dtype=dtype, device=device)
        return _in_a_file(shape, dtype, path.parent)

    rows.allocator = allocate
    return path


def scratch(
    count: int, width: int, dtype: torch.dtype = torch.float32, most_in_heap: int = _MOST_IN_HEAP
) -> Tensor:
    """An uninitialised matrix, in an unnamed temporary file if it has more entries than that."""
    if count * width <= most_in_heap:
        return torch.empty(count, width, dtype=dtype, device="cpu")
    return _in_a_file((count, width), dtype, Path(tempfile.gettempdir()))


def _in_a_file(shape: tuple[int, ...], dtype: torch.dtype, folder: Path) -> Tensor:
    size = math.prod(shape) * dtype.itemsize
    with tempfile.TemporaryFile(dir=folder) as file, explaining_full_disk(folder):
        # Reserved now: a full disk under a mapping kills the process instead of raising.
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)
        mapped = np.memmap(file, np.uint8, "r+", shape=(size,))
    return torch.from_numpy(mapped).view(dtype).view(shape)


def write_npy(path: Path, matrix: Tensor, dtype: torch.dtype) -> Tensor:
    """Write ``matrix`` a chunk at a time, and return the file mapped. bfloat16 becomes float32."""
    if dtype == torch.bfloat16:
        dtype = torch.float32
    header = np.lib.format.header_data_from_array_1_0(torch.empty(0, dtype=dtype).numpy())
    with explaining_full_disk(path), atomic_file(path) as temporary, temporary.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header | {"shape": tuple(matrix.shape)})
        for chunk in matrix.detach().split(max(1, 2**22 // matrix.shape[1])):
            file.write(chunk.to(dtype).contiguous().flatten().numpy().data)
    return torch.from_numpy(np.load(path, mmap_mode="r+"))
