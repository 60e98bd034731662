"""One matrix in one .npy or safetensors file, mapped read-only. Nothing is ever unpickled."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from .arrays import as_tensor
from .files import file_checksum, natural_order
from .manifest import MANIFEST, Manifest

SUFFIXES = (".npy", ".safetensors")
# NumPy has no bfloat16, so its bits travel as integers.
_SAFETENSORS_DTYPES = {
    "F64": "<f8", "F32": "<f4", "F16": "<f2", "BF16": "<i2", "C64": "<c8", "BOOL": "?",
    "I64": "<i8", "I32": "<i4", "I16": "<i2", "I8": "i1", "U8": "u1",
    "U64": "<u8", "U32": "<u4", "U16": "<u2",
}  # fmt: skip


@dataclass(frozen=True, eq=False)
class Shard:
    """Holds no open file: a pool may have more shards than a process may have files."""

    name: str
    open: Callable[[], np.ndarray]
    shape: tuple[int, ...]
    dtype: torch.dtype

    @classmethod
    def of(cls, name: str, open: Callable[[], np.ndarray], bfloat16: bool = False) -> "Shard":
        array = open()
        if array.ndim != 2 or array.shape[1] == 0:
            raise ValueError(f"{name} has shape {array.shape}. Store a matrix (n, d) with d ≥ 1.")
        if bfloat16:
            dtype = torch.bfloat16
        else:
            dtype = as_tensor(np.empty(0, array.dtype), name).dtype
        return cls(name, open, array.shape, dtype)

    def tensor(self, rows: np.ndarray) -> Tensor:
        return as_tensor(rows, self.name).view(self.dtype)


def find_shards(path: Path, key: str | None) -> list[Shard]:
    """A file, a folder of files or of folders in natural order, or a finished embedding store."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. Check the path.")
    if not path.is_dir():
        return [_shard_in(path, key)]
    if (path / MANIFEST).exists():
        manifest = Manifest.read(path)
        files = manifest.finished_files(path)
        return [_watched(file, key, manifest.shards[file.name]["sha256"]) for file in files]
    entries = sorted((p for p in path.iterdir() if not p.name.startswith(".")), key=natural_order)
    parts = [entry for entry in entries if entry.suffix.lower() in SUFFIXES]
    parts = parts or [entry for entry in entries if entry.is_dir()]
    if not parts:
        raise FileNotFoundError(f"{path} holds no .npy or .safetensors files. Check the path.")
    return [shard for part in parts for shard in find_shards(part, key)]


def _watched(path: Path, key: str | None, checksum: str) -> Shard:
    """Another run may rewrite a cache for other data, with shards of the same shapes."""

    def identity() -> tuple[int, ...]:
        status = path.stat()
        return status.st_ino, status.st_size, status.st_mtime_ns

    known = {identity()}
    shard = _shard_in(path, key)

    def open_unchanged() -> np.ndarray:
        with suppress(OSError, ValueError):
            array = shard.open()
            # A repair writes the same content again.
            if identity() in known or file_checksum(path) == checksum:
                known.add(identity())
                return array
        raise ValueError(
            f"{path} changed after it was opened, perhaps by another run with the same cache. "
            "Run again, and give each run its own folder."
        )

    return replace(shard, open=open_unchanged)


def _shard_in(path: Path, key: str | None) -> Shard:
    if path.suffix.lower() == ".safetensors":
        return _in_safetensors(path, key)
    if path.suffix.lower() != ".npy":
        raise ValueError(f"{path} is not a .npy or .safetensors file. Save the matrix as one.")
    return Shard.of(str(path), partial(_map_npy, path))


def _map_npy(path: Path) -> np.ndarray:
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError, OverflowError, SyntaxError) as error:
        raise ValueError(
            f"{path} is truncated, or is not a .npy file of numbers ({error}). "
            "Write it again with numpy.save."
        ) from error


def _in_safetensors(path: Path, key: str | None) -> Shard:
    try:
        with safe_open(path, framework="numpy") as file:
            names = list(file.keys())
            matrices = [name for name in names if len(file.get_slice(name).get_shape()) == 2]
    except SafetensorError as error:
        raise ValueError(
            f"{path} is truncated, or is not a safetensors file ({error}). Write it again."
        ) from error
    if key is None and (len(matrices) == 1 or "embeddings" in matrices):
        if len(matrices) == 1:
            key = matrices[0]
        else:
            key = "embeddings"
    if key not in matrices:
        raise ValueError(
            f"{path} holds {len(matrices)} matrices, {matrices[:10]}. "
            "Name one with torchid.StoredMatrix(path, key=...), or --key on the command line."
        )
    # The library's own mapping is writable, which the kernel refuses for a file beyond memory.
    with path.open("rb") as file:
        start = 8 + int.from_bytes(file.read(8), "little")
        entry = json.loads(file.read(start - 8))[key]
    if entry["dtype"] not in _SAFETENSORS_DTYPES:
        raise TypeError(f"{path} has dtype {entry['dtype']}. Convert it to float16 or wider.")

    def open_matrix() -> np.ndarray:
        data = np.memmap(path, np.uint8, "r")[start:][slice(*entry["data_offsets"])]
        return data.view(_SAFETENSORS_DTYPES[entry["dtype"]]).reshape(entry["shape"])

    return Shard.of(str(path), open_matrix, entry["dtype"] == "BF16")
