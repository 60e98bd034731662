"""Ready embeddings in any container, as a matrix."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from .._messages import note
from .._storage.manifest import holds_matrix
from .._storage.matrix import StoredMatrix
from .tables import numeric
from .tables.compression import format_suffix
from .tables.containers import library_of
from .tables.opening import DataFile

_NOT_FEATURES = ("id", "idx", "index", "label", "labels", "class", "target", "unnamed: 0")


def as_matrix(values: Any, name: str) -> Any:
    """A tensor, an array, a path or a SciPy CSR matrix."""
    if isinstance(values, str | os.PathLike) and Path(values).suffix.lower() == ".npz":
        values = load_sparse(Path(values))
    if isinstance(values, Tensor) and values.layout != torch.strided and values.ndim == 2:
        entries = values.detach().cpu().to_sparse_coo().coalesce()
        places = tuple(entries.indices().numpy())
        values = sparse.coo_array((entries.values().float().numpy(), places), entries.shape)
    if sparse.issparse(values):
        if values.ndim != 2 or values.dtype.kind == "c":
            raise ValueError(f"{name} must be a real matrix (n, d), got {values!r}.")
        dtype = np.float64 if values.dtype == np.float64 else np.float32
        return sparse.csr_array(values).astype(dtype, copy=False)
    if library_of(values) or isinstance(values, list) or type(values).__name__ == "Column":
        return _from_columns(values, name)
    return values


def load_sparse(path: Path) -> Any:
    try:
        return sparse.load_npz(path)
    except Exception as error:
        raise ValueError(
            f"{path} is not a sparse matrix ({error}). Write it with scipy.sparse.save_npz, "
            "or a dense one with numpy.save."
        ) from None


def _from_columns(frame: Any, name: str) -> Any:
    """Columns of numbers side by side, or one column of vectors."""
    names = getattr(frame, "column_names", getattr(frame, "columns", None))
    if names is None:
        return _stacked(frame, name)
    if hasattr(frame, "dtypes") and all(str(kind).startswith("Sparse") for kind in frame.dtypes):
        return as_matrix(frame.sparse.to_coo(), name)
    columns = {column: np.asarray(frame[column]) for column in names}
    vectors = [c for c, v in columns.items() if len(v) and np.ndim(v[0]) == 1]
    if len(vectors) == 1:
        return _stacked(columns[vectors[0]], name)
    for column in names:
        if str(column).lower() in _NOT_FEATURES and len(columns) > 1:
            note(f"The column {column!r} of {name} is no feature, and was left out.")
            del columns[column]
    others = [column for column, values in columns.items() if values.dtype.kind not in "biuf"]
    if others:
        raise TypeError(
            f"{name} has columns that are not numbers, or have gaps: {others[:10]}. Pass the "
            "numeric columns alone, or embed text with feature_embeddings."
        )
    return np.stack(list(columns.values()), axis=1)


def _stacked(rows: Any, name: str) -> Any:
    try:
        if isinstance(rows, list) and rows and all(isinstance(row, Tensor) for row in rows):
            return torch.stack(rows)
        array = np.array(
            [np.asarray(row) for row in (np.asarray(rows) if library_of(rows) else rows)]
        )
    except (ValueError, RuntimeError):
        raise ValueError(
            f"The rows of {name} differ in length or device. Give each the same."
        ) from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold numbers. Embed text with feature_embeddings first.")
    return array


def open_matrix(source: Any, name: str = "embeddings") -> Any:
    """A tensor, an array, a `StoredMatrix` or a SciPy CSR matrix."""
    if isinstance(source, StoredMatrix):
        return source
    if not isinstance(source, str | os.PathLike) or Path(source).suffix.lower() == ".npz":
        return as_matrix(source, name)
    if isinstance(source, DataFile):
        file = source
    else:
        file = DataFile(source)
    path = Path(file).expanduser()
    if holds_matrix(path):
        return StoredMatrix(path, key=file.key)
    if not path.exists():
        raise FileNotFoundError(f"{name}={str(path)!r} is neither a file nor a column. Check it.")
    if format_suffix(path) not in numeric.SUFFIXES:
        raise ValueError(
            f"{path} is no matrix. Use .npy, .npz, .safetensors or a CSV file of numbers, or "
            "name a column of the data."
        )
    return numeric.read_matrix(
        path, file.encoding, file.delimiter, file.decimal, file.header, _NOT_FEATURES
    )
