"""The matrix that `decompose` reads, and the file that it writes."""

from pathlib import Path
from typing import Any

from .._storage.files import write_bytes
from .._storage.matrix_files import holds_matrix
from .._tables import numeric
from .._tables.compression import format_suffix

_FORMAT = {"format": "torchid-id", "version": "1"}


def parse(path: Path, *options: Any) -> Any:
    """The numbers of a text file, or None for a file that can be read in chunks."""
    if holds_matrix(path):
        return None
    if format_suffix(path) not in numeric.SUFFIXES:
        raise ValueError(f"{path} has an unknown extension. Use .npy, .safetensors or .csv.")
    return numeric.read_matrix(path, *options)


def placed(
    path: Path, X: Any, key: str | None, device: str, method: str, rtol: float | None, columns: bool
) -> Any:
    """The matrix on the device. It stays on disk where the method can stream it."""
    import torch

    from .. import StoredMatrix
    from .._devices import resolve_device
    from .._selectors import resolve_method

    selector, place = resolve_method(method, rtol), resolve_device(device)
    if X is None:
        X = StoredMatrix(path, key=key)
        X = X if selector.streams and not columns and place.type == "cpu" else X[:]
    if place.type == "cpu":
        return X
    X = torch.as_tensor(X)
    if place.type == "mps" and X.dtype in (torch.float64, torch.complex128):
        raise ValueError(f"{path} is in double precision, which mps lacks. Use --device cpu.")
    return X.to(place)


def write(result: Any, path: Path) -> None:
    import safetensors.torch
    import torch

    weights = result.interpolation.cpu().contiguous()
    if weights.dtype == torch.complex128:
        # safetensors has no complex128, and complex64 would lose digits.
        weights = torch.view_as_real(weights)
    tensors = {"indices": result.indices.cpu(), "interpolation": weights}
    write_bytes(path, safetensors.torch.save(tensors, _FORMAT | {"dim": str(result.dim)}))
