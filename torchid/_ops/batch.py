"""The caller's matrices as one flat batch (B, n, d), whose rows are to be selected."""

import os
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._numerics.precision import result_dtype, working_dtype
from .._numerics.rows import Rows, TensorRows
from .._numerics.tangents import rows_at
from .._numerics.tracing import is_traced
from .._selectors import PivotRequest
from .._storage.arrays import as_tensor
from .._storage.distributed import Group, ShardedRows, fail_on_all_ranks
from .._storage.matrix import StoredRows
from .inputs import (
    Indices,
    Matrix,
    check_generator,
    check_rank,
    check_stopping_rule,
    flattened,
    over_batch,
    shaped_indices,
    unpadded,
)


class Batch:
    """``X`` holds them if they are in memory, and ``across`` masks its columns.

    `rows`, and whatever checks indices, reads values. All else can be traced.
    """

    def __init__(
        self,
        X: Tensor,
        mask: Tensor | None = None,
        across: Tensor | None = None,
        shape: tuple[int, ...] = (),
        transposed: bool = False,
        rows: Rows | None = None,
    ) -> None:
        self.X = X
        self.mask = mask
        self.across = across
        self.shape = shape
        self.transposed = transposed
        self._rows = rows

    @staticmethod
    def of_rows(rows: Rows) -> "Batch":
        """For rows that are elsewhere. ``X`` is then empty, and has only their dtype and device."""
        return Batch(torch.empty(0, dtype=rows.stored_dtype, device=rows.device), rows=rows)

    @staticmethod
    def of(matrices: Any, dim: int, mask: Any, rank: Any = None, name: str = "X") -> "Batch":
        is_counted = isinstance(rank, int) and dim != -1
        dense, rows, columns = unpadded(matrices, name, rank if is_counted else 0)
        X, shape, transposed = flattened(dense, dim, name)
        masks = [None if m is None else over_batch(m, "mask", shape, "n") for m in (rows, columns)]
        if transposed:
            own, across = masks[::-1]
        else:
            own, across = masks
        if mask is not None:
            values = _mask_values(mask)
            is_across = False
            if transposed:
                values, is_across = _rows_or_columns(values, X, shape)
            zero = torch.zeros((), dtype=X.dtype, device=X.device)
            # Not a product, since padding may hold NaN.
            if is_across:
                given = _checked_mask(values, X.mT, shape, "row")
                across = given if across is None else across * given
                X = torch.where(across[:, None], X, zero)
            else:
                given = _checked_mask(values, X, shape, "column" if transposed else "row")
                own = given if own is None else own * given
                X = torch.where(own[:, :, None], X, zero)
        return Batch(X, own, across, shape, transposed)

    @property
    def rows(self) -> Rows:
        if self._rows is None:
            self._rows = TensorRows(self.X, "X", self.noun[:-1])
            self._rows.mask = self.mask
        return self._rows

    @property
    def dtype(self) -> torch.dtype:
        return result_dtype(self.X.dtype)

    @property
    def noun(self) -> str:
        if self.transposed:
            return "columns"
        return "rows"

    def for_tolerance(self, rtol: Any) -> "Batch":
        """In float32, if results in half precision could not hold it."""
        is_half = self.dtype != working_dtype(self.dtype)
        if not (is_half and isinstance(rtol, Real) and rtol < torch.finfo(self.dtype).eps):
            return self
        X = self.X.to(working_dtype(self.dtype))
        return Batch(X, self.mask, self.across, self.shape, self.transposed, self._rows)

    def flipped(self) -> "Batch":
        return Batch(self.X.mT, self.across, self.mask, self.shape, not self.transposed)

    def at_scale(self, scale: Tensor) -> Tensor:
        """X in the working dtype, times ``scale``."""
        X = self.X.to(working_dtype(self.X.dtype)).resolve_conj().resolve_neg()
        is_plain = X.is_cpu and not is_traced(X) and bool((scale == 1).all())
        if is_plain:
            return X
        return X * scale[:, None, None]

    def positions(self, indices: Tensor) -> Tensor:
        """For the caller. Where the real rows have run out, the first pivot is repeated."""
        if self.mask is not None:
            indices = torch.where(self.mask.gather(1, indices), indices, indices[:, :1])
        return self.unbatch(indices)

    def real_places(self, indices: Tensor) -> Tensor:
        """For the caller: False where the real rows have run out."""
        if self.mask is None:
            return self.unbatch(torch.ones_like(indices, dtype=torch.bool))
        return self.unbatch(self.mask.gather(1, indices))

    def unbatch(self, values: Tensor) -> Tensor:
        return values.reshape((*self.shape, *values.shape[1:]))

    def orient(self, matrices: Tensor) -> Tensor:
        """Flat results in the caller's batch shape, dtype and orientation."""
        matrices = self.unbatch(matrices.to(self.dtype))
        if self.transposed:
            return matrices.mT
        return matrices

    def relative(self, errors: Tensor) -> Tensor:
        return self.unbatch(errors.to(_REAL.get(self.dtype, self.dtype)).to(self.X.device))

    def indices(self, indices: Indices, name: str = "indices", allow_empty: bool = False) -> Tensor:
        return shaped_indices(indices, name, self.shape, allow_empty).to(self.X.device)

    def request(
        self,
        rank: int | None,
        rtol: float | None,
        initial: Indices | None,
        generator: torch.Generator | None,
        name: str = "rank",
    ) -> PivotRequest:
        check_stopping_rule(rank, rtol, name)
        check_generator(generator)
        given = None
        if initial is not None:
            given = self.checked_indices(initial, "initial", allow_empty=True)
        check_rank(rank, self.rows.count, given, name, self.rows.name, self.noun)
        return PivotRequest(
            None if rank is None else int(rank),
            None if rtol is None else float(rtol),
            given if given is not None and given.shape[1] else None,
            self.rows.own_generator(generator),
        )

    def checked_indices(
        self, indices: Indices, name: str, *, allow_empty: bool = False, allow_repeats: bool = False
    ) -> Tensor:
        """Checked indices as (B, k) on the data's device. One list may serve a whole batch."""
        values = shaped_indices(indices, name, self.shape, allow_empty)
        self.check_indices(values.cpu(), name, allow_repeats)
        return values.to(self.rows.device)

    def check_indices(self, values: Tensor, name: str, allow_repeats: bool) -> None:
        count = self.rows.count
        outside = values[(values < 0) | (values >= count)]
        if len(outside):
            raise ValueError(
                f"{name} holds {int(outside[0])}, but {self.rows.name} has {count} {self.noun}. "
                f"Use positions from 0 to {count - 1}."
            )
        if not allow_repeats and bool((values.sort().values.diff() == 0).any()):
            raise ValueError(f"{name} repeats an index. Remove repeats, for example with unique().")


_REAL = {
    torch.complex32: torch.float16,
    torch.complex64: torch.float32,
    torch.complex128: torch.float64,
}


def is_stored(matrix: Matrix, dim: int) -> bool:
    if isinstance(matrix, Tensor):
        return False
    # A copy of a memmap keeps the class, but has no file.
    is_mapped = isinstance(matrix, np.memmap) and matrix.filename and matrix.ndim == 2
    return bool(is_mapped and dim in (-2, 0)) or isinstance(matrix, str | os.PathLike)


def open_batch(matrix: Matrix, dim: int = -2, name: str = "X", group: Group = None) -> Batch:
    if group is not None:
        local = fail_on_all_ranks(group, lambda: _own_rows(matrix, dim, name))
        return Batch.of_rows(ShardedRows(local, group, name))
    if not is_stored(matrix, dim):
        return _in_memory(as_tensor(matrix, name), dim, name)
    if dim not in (-2, 0):
        raise ValueError(f"dim must be -2 to select rows or -1 to select columns, got {dim!r}.")
    rows = StoredRows.of(matrix, name)  # type: ignore[arg-type]
    if rows.count == 0:
        raise _Empty(f"{name} is empty: it has no rows. Pass a matrix with at least one.")
    return Batch.of_rows(rows)


class _Empty(ValueError):
    """No rows, which is fine for one rank of many."""


def _own_rows(matrix: Matrix, dim: int, name: str) -> Rows | None:
    if matrix is None or getattr(matrix, "shape", ())[:1] == (0,):
        return None
    try:
        batch = open_batch(matrix, dim, name)
    except _Empty:
        return None
    if batch.shape or batch.transposed:
        raise ValueError(f"With group=, {name} is one matrix (n, d) on each rank, and dim is -2.")
    return batch.rows


def _in_memory(tensor: Tensor, dim: int, name: str) -> Batch:
    flat, batch_shape, transposed = flattened(tensor, dim, name)
    rows = TensorRows(flat, name, "column" if transposed else "row")
    return Batch(flat, None, None, batch_shape, transposed, rows)


def take(X: Tensor, indices: Tensor) -> Tensor:
    """Each member's rows at ``indices``."""
    if not (is_traced(X) or X.requires_grad):
        return TensorRows(X).fetch(indices)
    if X.is_complex():  # Its gradient scatters, which older versions of MPS cannot do for these.
        return torch.complex(rows_at(X.real, indices), rows_at(X.imag, indices))
    return rows_at(X, indices)


def _mask_values(mask: Any) -> Tensor:
    if isinstance(mask, (list, tuple)):
        return torch.tensor(mask)
    return as_tensor(mask, "mask")


def _rows_or_columns(values: Tensor, X: Tensor, shape: tuple[int, ...]) -> tuple[Tensor, bool]:
    """For a column ID, whose X is (B, d, n): the mask as a list, and whether it is of the rows."""
    width, count = X.shape[1:]
    if values.ndim == len(shape) + 2 and values.shape[-2:] == (1, width):
        return values[..., 0, :], False
    if values.ndim == len(shape) + 2 and values.shape[-2:] == (count, 1):
        return values[..., 0], True
    if count == width:
        raise ValueError(
            "X is square, so with dim=-1 a mask could be of its rows or of its columns. Pass the "
            f"shape {(*shape, count, 1)} for rows, such as tokens, or {(*shape, 1, width)} for "
            "columns."
        )
    return values, values.shape[-1:] == (count,)


def _checked_mask(values: Tensor, X: Tensor, shape: tuple[int, ...], noun: str) -> Tensor:
    if values.is_floating_point() or values.is_complex():
        raise TypeError(f"mask must be True or 1 for each real {noun}, got {values.dtype}.")
    if values.ndim == 0 or values.shape[-1] != X.shape[1]:
        raise ValueError(
            f"mask must have an entry for each {noun}, in the shape (..., {X.shape[1]}), got "
            f"{tuple(values.shape)}."
        )
    return over_batch(values.to(X.device, torch.bool), "mask", shape, "n")
