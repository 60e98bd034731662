"""Checks on the public functions' arguments, and their conversion to batches of rows."""

import math
from collections.abc import Sequence
from numbers import Real

import numpy as np
import torch
from torch import Tensor

from .._numerics.precision import result_dtype
from .._selectors.base import check_count
from .._storage.arrays import Array, as_tensor
from .._storage.files import PathLike

# In memory or on disk; None is a rank without rows.
Matrix = Array | PathLike | None
Indices = Tensor | np.ndarray | Sequence[int]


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
