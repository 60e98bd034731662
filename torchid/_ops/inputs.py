"""The public functions' arguments: their checks, their masks, and their conversion to batches."""

import math
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._messages import warn
from .._numerics.precision import result_dtype
from .._selectors.base import check_count
from .._storage.arrays import ArrayLike, as_tensor
from .._storage.files import PathLike
from .._torch_internals import ragged_dimension

# In memory, on disk or in batches; None is a rank without rows.
Matrix = ArrayLike | PathLike | Iterable[ArrayLike] | None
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
    own_shape = tuple(values.shape[:-1])
    fits_from_the_left = all(own in (size, 1) for own, size in zip(own_shape, batch_shape))  # noqa: B905
    is_short = len(own_shape) < len(batch_shape)
    if is_short and fits_from_the_left and any(own != 1 for own in own_shape):
        ones = (1,) * (len(batch_shape) - len(own_shape))
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}, which could mean the first or the last "
            f"dimensions of the batch shape {batch_shape}. Pass shape "
            f"{(*own_shape, *ones, values.shape[-1])} or {(*ones, *values.shape)}."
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


def unpadded(X: Any, name: str, least_rows: int) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """A dense tensor that is zero where it is padded, and masks of its real rows and columns."""
    if isinstance(X, Tensor):
        if X.is_nested:
            return (*_from_nested(X, name, least_rows), None)
        return (as_tensor(X, name), None, None)
    if not (isinstance(X, np.ma.MaskedArray) and X.ndim > 1 and np.ma.is_masked(X)):
        return as_tensor(X, name), None, None
    hidden: Any = np.ma.getmaskarray(X)
    rows = ~hidden.all(-1)
    columns = ~hidden.all(-2)
    if (partly := (hidden & columns[..., None, :]).any(-1) & rows).any():
        warn(f"{int(partly.sum()):,} row(s) of {name} are partly masked, and count as masked.")
        rows &= ~partly
    values = as_tensor(X.filled(0) * rows[..., None], name)
    return values, torch.from_numpy(rows), None if columns.all() else torch.from_numpy(columns)


def _from_nested(X: Any, name: str, least_rows: int) -> tuple[Tensor, Tensor]:
    if X.ndim != 3 or (X.layout == torch.jagged and ragged_dimension(X) != 1):
        raise ValueError(f"A nested {name} must have shape (batch, n, d), where only n varies.")
    members = X.unbind()
    lengths = torch.tensor([len(member) for member in members], device=X.device)
    padded = torch.nn.utils.rnn.pad_sequence(list(members), batch_first=True)
    padded = torch.nn.functional.pad(padded, (0, 0, 0, max(least_rows - padded.shape[1], 0)))
    return padded, torch.arange(padded.shape[1], device=X.device) < lengths[:, None]


def real_rows_first(indices: Tensor, mask: Tensor) -> Tensor:
    """As many distinct rows: the real ones of ``indices``, other real ones, and then padding."""
    size = indices.shape[1]
    count = mask.shape[1]
    places = torch.arange(count, device=mask.device).repeat(len(mask), 1)
    keys = (places + size).scatter(1, indices, places[:, :size])
    return torch.where(mask, keys, keys + size + count).argsort(dim=1)[:, :size]


def check_real(indices: Tensor, mask: Tensor, name: str) -> None:
    """Both are on the host. A matrix with no real row may name any."""
    masked = (~mask.gather(1, indices) & mask.any(1, keepdim=True)).nonzero()
    if len(masked):
        member, place = masked[0]
        raise ValueError(
            f"{name} holds {int(indices[member, place])}, which is masked. Leave it out."
        )


def padding_for_repeats(indices: Tensor, mask: Tensor) -> Tensor:
    """A skeleton that ran out of real rows repeats one. Padding takes those places again."""
    is_repeat = (indices[:, :, None] == indices[:, None]).tril(-1).any(2)
    is_spare = (~mask).scatter(1, indices, False)
    spares = is_spare.int().argsort(dim=1, descending=True, stable=True)
    turns = (is_repeat.cumsum(1) - 1).clamp(0, mask.shape[1] - 1)
    has_spare = is_repeat & (turns < is_spare.sum(1, keepdim=True))
    return torch.where(has_spare, spares.gather(1, turns), indices)
