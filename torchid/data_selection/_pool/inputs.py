"""Embeddings in any container, as rows."""

import functools
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ..._numerics.rows import Rows
from ..._ops.batch import Batch, open_batch
from ..._storage.distributed import Group, ShardedRows, fail_on_all_ranks
from ..._tables.containers import library_of
from ..._warnings import warn

_NOT_FEATURES = ("id", "index", "label", "labels", "unnamed: 0")
# Selection holds a sample of up to about this many rows dense, within this many entries.
_SAMPLE_ROWS, _SAMPLE_ENTRIES = 12_288, 1 << 25
_SKETCH_WIDTH, _NONZEROS = 2048, 4


class SparseRows(Rows):
    """Dense only a chunk at a time."""

    def __init__(self, matrix: Any, name: str) -> None:
        self.matrix = matrix
        dtype = torch.float64 if matrix.dtype == np.float64 else torch.float32
        super().__init__((1, *matrix.shape), dtype, torch.device("cpu"), name)

    def read(self, span: slice) -> Tensor:
        return torch.from_numpy(self.matrix[span].toarray())[None]

    def fetch(self, indices: Tensor) -> Tensor:
        return torch.from_numpy(self.matrix[indices[0].numpy()].toarray())[None]


def as_pool(embeddings: Any, name: str, group: Group = None) -> tuple[Batch, int]:
    """The rows, and their width as given: a very wide sparse matrix is sketched."""
    matrix = fail_on_all_ranks(group, lambda: as_matrix(embeddings, name))
    if not sparse.issparse(matrix):
        batch = open_batch(matrix, name=name, group=group)
        if batch.shape or batch.dtype.is_complex:
            raise ValueError(
                f"{name} must be a real matrix (n, d). Pool or flatten further dimensions, and "
                "split complex values with torch.view_as_real."
            )
        return batch, batch.rows.width
    count, width = matrix.shape
    # Every rank must decide alike, whatever its own number of rows.
    sampled = min(count, _SAMPLE_ROWS) if group is None else _SAMPLE_ROWS
    is_wide = width > _SKETCH_WIDTH and sampled * width > _SAMPLE_ENTRIES
    rows = SparseRows(_count_sketch(matrix) if is_wide else matrix, name)
    if group is not None:
        return Batch.of_rows(
            ShardedRows(fail_on_all_ranks(group, lambda: rows), group, name)
        ), width
    if not count * width:
        raise ValueError(f"{name} is empty: its shape is {matrix.shape}. Pass at least one row.")
    return Batch.of_rows(rows), width


def as_target(target: Any, width: int, sketch_width: int) -> Tensor | None:
    """Dense, and sketched if the pool was."""
    if target is None:
        return None
    target = as_matrix(target, "target")
    target = target[None] if getattr(target, "ndim", 2) == 1 else target
    batch, own_width = as_pool(target, "target")
    if own_width != width:
        raise ValueError(
            f"target has width {own_width}, but embeddings has {width}. "
            "Embed both with the same model and settings."
        )
    rows = batch.rows
    _ = rows.norms  # Names a row that holds NaN.
    if rows.width < sketch_width:
        return torch.from_numpy(target.toarray())
    values = rows.read(slice(0, rows.held))[0]
    if rows.width > sketch_width:
        return torch.from_numpy(_count_sketch(values.float().cpu().numpy()).toarray())
    return values


def _count_sketch(matrix: Any) -> Any:
    """Columns added up with fixed random signs, which keeps cosines to about 0.02."""
    return sparse.csr_array(matrix) @ _sketching_matrix(matrix.shape[1])


@functools.lru_cache(1)
def _sketching_matrix(width: int) -> Any:
    random, entries = np.random.default_rng(0), width * _NONZEROS
    signs = random.choice(np.array([-1, 1], np.float32) / _NONZEROS**0.5, entries)
    places = (
        signs,
        random.integers(_SKETCH_WIDTH, size=entries),
        np.arange(0, entries + 1, _NONZEROS),
    )
    return sparse.csr_array(places, shape=(width, _SKETCH_WIDTH))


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
    if others := [column for column, values in columns.items() if values.dtype.kind not in "biuf"]:
        raise TypeError(
            f"{name} has columns that are not numbers, or have gaps: {others[:10]}. Pass the "
            "numeric columns alone, or embed text with feature_embeddings."
        )
    if suspects := [column for column in columns if str(column).lower() in _NOT_FEATURES]:
        warn(f"The columns {suspects} of {name} count as features.")
    return np.stack(list(columns.values()), axis=1)


def _stacked(rows: Any, name: str) -> np.ndarray:
    try:
        array = np.array(
            [np.asarray(row) for row in (np.asarray(rows) if library_of(rows) else rows)]
        )
    except ValueError:
        raise ValueError(
            f"The rows of {name} differ in length. Give each the same width."
        ) from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold numbers. Embed text with feature_embeddings first.")
    return array
