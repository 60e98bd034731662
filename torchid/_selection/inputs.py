"""Embeddings, sizes, scores and costs as users give them, checked."""

import functools
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from .._data.columns import as_numbers
from .._data.matrices import as_matrix
from .._numerics.rows import Rows
from .._ops.batch import Batch, open_batch
from .._storage.distributed import Group, ShardedRows, fail_on_all_ranks

# Selection holds a sample of up to about this many rows dense, within this many entries.
_SAMPLE_ROWS = 12_288
_SAMPLE_ENTRIES = 1 << 25
_SKETCH_WIDTH = 2048
_NONZEROS = 4


class SparseRows(Rows):
    """Dense only a chunk at a time."""

    def __init__(self, matrix: Any, name: str) -> None:
        self.matrix = matrix
        if matrix.dtype == np.float64:
            dtype = torch.float64
        else:
            dtype = torch.float32
        super().__init__((1, *matrix.shape), dtype, torch.device("cpu"), name)

    def read(self, span: slice) -> Tensor:
        return torch.from_numpy(self.matrix[span].toarray())[None]

    def fetch(self, indices: Tensor) -> Tensor:
        return torch.from_numpy(self.matrix[indices[0].numpy()].toarray())[None]


def as_pool(embeddings: Any, name: str, group: Group = None) -> tuple[Batch, int]:
    """The rows, and their width as given: a very wide sparse matrix is sketched."""
    matrix = fail_on_all_ranks(group, lambda: as_matrix(embeddings, name))
    if not sparse.issparse(matrix):
        if isinstance(matrix, Tensor) and _exceeds_float32(matrix.dtype):
            matrix = matrix.cpu()  # Not every device has float64.
        batch = open_batch(matrix, name=name, group=group)
        if _exceeds_float32(batch.rows.stored_dtype):
            batch.rows.dtype = torch.float64
        if batch.shape or batch.dtype.is_complex:
            raise ValueError(
                f"{name} must be a real matrix (n, d). Pool or flatten further dimensions, and "
                "split complex values with torch.view_as_real."
            )
        return batch, batch.rows.width
    count, width = matrix.shape
    # Every rank must decide alike, whatever its own number of rows.
    if group is None:
        sampled = min(count, _SAMPLE_ROWS)
    else:
        sampled = _SAMPLE_ROWS
    is_wide = width > _SKETCH_WIDTH and sampled * width > _SAMPLE_ENTRIES
    rows = SparseRows(_count_sketch(matrix) if is_wide else matrix, name)
    if group is not None:
        return Batch.of_rows(
            ShardedRows(fail_on_all_ranks(group, lambda: rows), group, name)
        ), width
    if not count * width:
        raise ValueError(f"{name} is empty: its shape is {matrix.shape}. Pass at least one row.")
    return Batch.of_rows(rows), width


def _exceeds_float32(dtype: torch.dtype) -> bool:
    """Integers such as timestamps differ only in digits that float32 lacks."""
    return not (dtype.is_floating_point or dtype.is_complex) and dtype.itemsize >= 4


def as_target(target: Any, width: int, sketch_width: int) -> Tensor | None:
    """Dense, and sketched if the pool was."""
    if target is None:
        return None
    target = as_matrix(target, "target")
    if getattr(target, "ndim", 2) == 1:
        target = target[None]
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
    random = np.random.default_rng(0)
    entries = width * _NONZEROS
    signs = random.choice(np.array([-1, 1], np.float32) / _NONZEROS**0.5, entries)
    places = (
        signs,
        random.integers(_SKETCH_WIDTH, size=entries),
        np.arange(0, entries + 1, _NONZEROS),
    )
    return sparse.csr_array(places, shape=(width, _SKETCH_WIDTH))


def as_size(size: Any, count: int) -> Any:
    """A float up to 1 is a share of the rows. Anything else is left for the usual checks."""
    if not isinstance(size, Real) or isinstance(size, Integral):
        return size
    if not 0 < float(size) <= 1:
        raise TypeError(f"size must be an integer, or a fraction above 0 and up to 1, got {size}.")
    return max(1, round(float(size) * count))


def as_costs(values: Any, count: int) -> Tensor:
    costs = as_numbers(values, "costs", count)
    if (costs < 0).any():
        row = int((costs < 0).nonzero()[0])
        raise ValueError(f"costs[{row}] is {float(costs[row])}. Make each not negative.")
    return costs


def as_factors(scores: Tensor) -> Tensor:
    """Scores that can multiply a gain. With a negative one, ratios mean nothing: ranks serve."""
    if not (scores < 0).any():
        return scores
    _, places, counts = scores.unique(return_inverse=True, return_counts=True)
    return (counts.cumsum(0) - counts / 2).double()[places] / len(scores)
