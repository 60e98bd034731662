"""A column ID of rows that come from a file or in batches, in memory that does not grow with them.

X = Q R keeps every inner product of X's columns, so R (d, d) has the same column ID as X.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import repeat, zip_longest
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._numerics.memory import to_host
from .._numerics.precision import working_dtype
from .._numerics.tracing import eager
from .._results import InterpolativeDecomposition
from .._storage.arrays import as_tensor
from .._storage.matrix import StoredRows
from .._storage.spill import scratch
from .batch import is_stored

_CHUNK_ENTRIES = 1 << 21
_MISSING = object()


def is_needed(X: Any, dim: int) -> bool:
    if isinstance(X, Tensor):
        return False
    if is_stored(X, -2):
        return dim in (-1, 1)
    if _is_batches(X) and dim not in (-1, 1):
        raise ValueError(
            "Batches can be read only once, which is enough to select columns, with dim=-1. "
            "To select rows, join them with torch.cat, or save them as a .npy file."
        )
    return _is_batches(X)


def _is_batches(X: Any) -> bool:
    if isinstance(X, list | tuple):
        return bool(X) and all(getattr(batch, "ndim", 0) > 1 for batch in X)
    return isinstance(X, Iterator | torch.utils.data.DataLoader | torch.utils.data.IterableDataset)


class ColumnStream:
    """``triangle`` is R over a power of two, in the working dtype and on the batches' device."""

    def __init__(self, X: Any, mask: Any) -> None:
        self._stored = None
        self._mask = None
        if is_stored(X, -2):
            self._stored = StoredRows.of(X, "X")
            if mask is not None:
                self._mask = _row_mask(mask, (self._stored.count,), "X")
            batches = self._chunks()
        else:
            batches = _real_rows(X, mask)
        self.triangle = _reduce(batches)

    def result(self, of_triangle: InterpolativeDecomposition) -> InterpolativeDecomposition:
        """Only a file can be read again for the columns themselves."""
        skeleton = None
        if self._stored is not None:
            skeleton = self._columns(self._stored, of_triangle.indices)
        return replace(of_triangle, skeleton=skeleton)  # type: ignore[arg-type]

    def _chunks(self) -> Iterator[Tensor]:
        assert self._stored is not None
        for span in self._stored.spans():
            rows = self._stored.read(span)[0]
            if self._mask is not None:
                rows = torch.where(self._mask[span, None].to(rows.device), rows, 0)
            if not rows.isfinite().all():
                first = span.start + int((~rows.isfinite()).nonzero()[0, 0])
                raise _not_finite(self._stored.describe(first))
            yield rows

    def _columns(self, stored: StoredRows, indices: Tensor) -> Tensor:
        columns = scratch(stored.count, len(indices), self.triangle.dtype, _CHUNK_ENTRIES)
        for span, rows in zip(stored.spans(), self._chunks(), strict=True):
            columns[span] = rows.to(columns.dtype)[:, indices]
        return columns.to(stored.device)


def _real_rows(batches: Iterable[Any], masks: Any) -> Iterator[Tensor]:
    if isinstance(masks, Tensor | np.ndarray):
        raise TypeError("With batches, mask= takes an iterable that has a mask for each batch.")
    if masks is None:
        pairs: Iterable[Any] = zip(batches, repeat(None))
    else:
        pairs = zip_longest(batches, masks, fillvalue=_MISSING)
    for number, (batch, mask) in enumerate(pairs):
        name = f"Batch {number}"
        if batch is _MISSING or mask is _MISSING:
            raise ValueError(f"X and mask differ in length, from batch {number}. Pass a mask each.")
        if isinstance(batch, list | tuple | dict):
            raise TypeError(
                f"{name} is a {type(batch).__name__}. Pass the tensors alone, as in "
                "(batch[0] for batch in loader), and any masks as mask=."
            )
        rows = as_tensor(batch, name).detach()
        if rows.ndim == 0:
            raise ValueError(f"{name} is a single number. Pass batches of shape (..., d).")
        if mask is not None:
            rows = rows[_row_mask(mask, tuple(rows.shape[:-1]), name.lower()).to(rows.device)]
        if not rows.isfinite().all():
            raise _not_finite(name.lower())
        yield rows[None].flatten(0, -2)


def _row_mask(mask: Any, shape: tuple[int, ...], name: str) -> Tensor:
    values = as_tensor(np.array(mask) if isinstance(mask, list | tuple) else mask, "mask")
    if values.is_floating_point() or tuple(values.shape) not in (shape, (*shape, 1)):
        raise ValueError(
            f"mask must be True or 1 for each real row of {name}, in the shape {shape}, "
            f"got {values.dtype} of {tuple(values.shape)}."
        )
    return values.reshape(shape).bool()


def _not_finite(place: str) -> ValueError:
    return ValueError(f"X contains NaN or infinity, in {place}. Mask or replace those values.")


@eager
def _reduce(batches: Iterable[Tensor]) -> Tensor:
    """QR keeps the digits that a Gram matrix would lose."""
    first = None
    held: list[Tensor] = []
    count = 0
    for rows in batches:
        if first is None:
            first = rows.new_empty(0, rows.shape[1])
        if (rows.shape[1], rows.dtype) != (first.shape[1], first.dtype):
            raise ValueError(
                f"The batches differ: one has width {first.shape[1]} and {first.dtype}, and "
                f"another {rows.shape[1]} and {rows.dtype}. The columns are the last dimension."
            )
        # Enough new rows that factoring R again is the smaller part of the work.
        step = max(2 * rows.shape[1], _CHUNK_ENTRIES // max(rows.shape[1], 1))
        for part in rows.split(step):
            held.append(_widened(part))
            count += len(part)
            if count >= step:
                held, count = [_triangle(held)], 0
    if first is None or not sum(part.numel() for part in held):
        raise ValueError("X is empty: it has no real rows. An iterator can be used only once.")
    triangle = _triangle(held)
    # The columns' norms may exceed what the entries' dtype holds.
    exponent = int(torch.frexp(triangle.abs().max().cpu()).exponent.clamp(-1000, 1000))
    triangle = (triangle * 2.0**-exponent).to(working_dtype(first.dtype))
    return triangle.to(first.device)


def _widened(rows: Tensor) -> Tensor:
    """A copy, since a loader may fill the same buffer again. Only CUDA has a quick QR."""
    if rows.is_cuda:
        return rows.to(torch.promote_types(rows.dtype, torch.float64), copy=True)
    return to_host(rows).clone()


def _triangle(parts: list[Tensor]) -> Tensor:
    return torch.linalg.qr(torch.cat(parts), mode="r").R
