"""Checks on the public functions' arguments, and their conversion to batches of rows."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import torch
from torch import Tensor

from .._numerics.precision import result_dtype
from .._numerics.rows import Rows, TensorRows
from .._selectors import Request
from .._selectors.base import check_count
from .._storage.arrays import Array, as_tensor
from .._storage.distributed import Group, ShardedRows, together
from .._storage.files import PathLike
from .._storage.matrix import StoredRows

# In memory or on disk; None is a rank without rows.
Matrix = Array | PathLike | None
Indices = Tensor | np.ndarray | Sequence[int]


@dataclass(frozen=True)
class Problem:
    """The user's matrices as a flat batch (B, n, d) whose rows are to be selected."""

    rows: Rows
    tensor: Tensor | None  # The same data, if it is in memory.
    batch_shape: tuple[int, ...] = ()
    transposed: bool = False

    @property
    def dtype(self) -> torch.dtype:
        return result_dtype(self.rows.stored_dtype)

    @property
    def noun(self) -> str:
        return "columns" if self.transposed else "rows"

    def unbatch(self, tensor: Tensor) -> Tensor:
        return tensor.reshape(self.batch_shape + tuple(tensor.shape[1:]))

    def orient(self, matrices: Tensor) -> Tensor:
        """Flat results in the user's batch shape, dtype and orientation."""
        matrices = self.unbatch(matrices.to(self.dtype))
        return matrices.mT if self.transposed else matrices

    def relative(self, errors: Tensor) -> Tensor:
        return self.unbatch(errors.to(self.dtype.to_real()).to(self.rows.device))

    def request(
        self,
        rank: int | None,
        rtol: float | None,
        initial: Indices | None,
        generator: torch.Generator | None,
        name: str = "rank",
    ) -> Request:
        check_stopping_rule(rank, rtol, name)
        check_generator(generator)
        given = None if initial is None else self.indices(initial, "initial", allow_empty=True)
        check_rank(rank, self.rows.count, given, name, self.rows.name, self.noun)
        return Request(
            None if rank is None else int(rank),
            None if rtol is None else float(rtol),
            given if given is not None and given.shape[1] else None,
            self.rows.own_generator(generator),
        )

    def indices(
        self, indices: Indices, name: str, *, allow_empty: bool = False, allow_repeats: bool = False
    ) -> Tensor:
        """Checked indices as (B, k) on the data's device. One list may serve a whole batch."""
        values = shaped_indices(indices, name, self.batch_shape, allow_empty)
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


def shaped_indices(
    indices: Indices, name: str, batch_shape: tuple[int, ...], allow_empty: bool = False
) -> Tensor:
    """As (B, k), without reading their values."""
    if isinstance(indices, Tensor):
        values = indices
    elif torch.compiler.is_compiling():
        values = torch.tensor(indices)
    else:
        values = as_tensor(np.array(indices), name)
    if values.ndim == 0 or (values.shape[-1] == 0 and not allow_empty):
        raise ValueError(f"{name} must have shape (..., k) with k ≥ 1, got {tuple(values.shape)}.")
    if values.numel() and (
        result_dtype(values.dtype) == values.dtype or values.dtype == torch.bool
    ):
        raise TypeError(
            f"{name} must hold integers, got {values.dtype}. For a mask, use nonzero()."
        )
    return over_batch(values.long(), name, batch_shape, "k")


def over_batch(values: Tensor, name: str, batch_shape: tuple[int, ...], last: str) -> Tensor:
    """One list may serve a whole batch."""
    pairs = zip(values.shape[-2::-1], batch_shape[::-1])  # noqa: B905
    if values.ndim > len(batch_shape) + 1 or any(own != size and own != 1 for own, size in pairs):
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}, which does not fit the batch shape "
            f"{batch_shape}. Pass shape ({last},) or (*batch, {last})."
        )
    return values.expand(*batch_shape, -1).reshape(math.prod(batch_shape), values.shape[-1])


def is_stored(matrix: Matrix, dim: int) -> bool:
    if isinstance(matrix, Tensor):
        return False
    # A copy of a memmap keeps the class, but has no file.
    is_mapped = isinstance(matrix, np.memmap) and matrix.filename and matrix.ndim == 2
    return bool(is_mapped and dim in (-2, 0)) or isinstance(matrix, str | os.PathLike)


def as_problem(matrix: Matrix, dim: int = -2, name: str = "X", group: Group = None) -> Problem:
    if group is not None:
        local = together(group, lambda: _own_rows(matrix, dim, name))
        return Problem(ShardedRows(local, group, name), None)
    if not is_stored(matrix, dim):
        return _in_memory(as_tensor(matrix, name), dim, name)
    if dim not in (-2, 0):
        raise ValueError(
            f"Files are streamed by rows, so dim must be -2, got {dim!r}. "
            "Store the transpose, or load the matrix with torchid.StoredMatrix(path)[:]."
        )
    rows = StoredRows.of(matrix, name)  # type: ignore[arg-type]
    if rows.count == 0:
        raise _Empty(f"{name} is empty: it has no rows. Pass a matrix with at least one.")
    return Problem(rows, None)


class _Empty(ValueError):
    """No rows, which is fine for one rank of many."""


def _own_rows(matrix: Matrix, dim: int, name: str) -> Rows | None:
    if matrix is None or getattr(matrix, "shape", ())[:1] == (0,):
        return None
    try:
        problem = as_problem(matrix, dim, name)
    except _Empty:
        return None
    if problem.batch_shape or problem.transposed:
        raise ValueError(f"With group=, {name} is one matrix (n, d) on each rank, and dim is -2.")
    return problem.rows


def _in_memory(tensor: Tensor, dim: int, name: str) -> Problem:
    flat, batch_shape, transposed = flattened(tensor, dim, name)
    rows = TensorRows(flat, name, "column" if transposed else "row")
    return Problem(rows, flat, batch_shape, transposed)


def flattened(tensor: Tensor, dim: int, name: str) -> tuple[Tensor, tuple[int, ...], bool]:
    """(B, n, d), whose rows are to be selected; the batch shape; and whether they are columns."""
    if tensor.ndim < 2:
        raise ValueError(
            f"{name} must have shape (..., n, d), got {tuple(tensor.shape)}. "
            f"For a single row use {name}[None, :], for a single column {name}[:, None]."
        )
    if tensor.shape[-2] == 0 or tensor.shape[-1] == 0:
        raise ValueError(
            f"{name} is empty: its shape is {tuple(tensor.shape)}. "
            "Pass a matrix with at least one row and one column."
        )
    if dim not in (-2, -1, tensor.ndim - 2, tensor.ndim - 1):
        raise ValueError(f"dim must be -2 to select rows or -1 to select columns, got {dim!r}.")
    transposed = dim in (-1, tensor.ndim - 1)
    batch_shape = tuple(tensor.shape[:-2])
    flat = tensor.reshape(math.prod(batch_shape), *tensor.shape[-2:])
    return flat.mT if transposed else flat, batch_shape, transposed


def check_stopping_rule(rank: int | None, rtol: float | None, name: str = "rank") -> None:
    if rank is None and rtol is None:
        raise ValueError(f"Give {name}, rtol or both, for example {name}=10 or rtol=0.1.")
    if isinstance(rank, float) and 0 < rank < 1:
        raise TypeError(f"{name} must be an integer, got {rank}. For a tolerance, use rtol={rank}.")
    if rank is not None:
        check_count(name, rank)
    if rtol is not None and not (isinstance(rtol, Real) and 0 < rtol < 1):
        raise ValueError(
            f"rtol must be a number strictly between 0 and 1, got {rtol!r}. "
            "It bounds the relative error: use 0.01 for 1%."
        )


def check_rank(
    rank: int | None, count: int, given: Tensor | None, name: str, matrix: str, noun: str
) -> None:
    # Comparing a size that an exported program leaves free would tie it down.
    if rank is not None and isinstance(count, int) and rank > count:
        raise ValueError(
            f"{name} is {rank}, but {matrix} has only {count} {noun}. "
            f"Use a {name} of at most {count}."
        )
    if given is not None and rank is not None and given.shape[1] > rank:
        raise ValueError(
            f"initial holds {given.shape[1]} indices, more than {name}={rank}. "
            f"The {name} counts them too: raise it."
        )


def check_generator(generator: torch.Generator | None) -> None:
    if generator is not None and not isinstance(generator, torch.Generator):
        raise TypeError(
            f"generator must be a torch.Generator, got {generator!r}. "
            "Use torch.Generator().manual_seed(seed)."
        )
