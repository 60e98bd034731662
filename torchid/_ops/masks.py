"""Padding: inputs that bring their own mask, and keeping masked rows out of a skeleton."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._storage.arrays import as_tensor
from .._warnings import warn


def unpadded(X: Any, name: str, least_rows: int) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """A dense tensor that is zero where it is padded, and masks of its real rows and columns."""
    if isinstance(X, Tensor):
        return (
            (*_from_nested(X, name, least_rows), None)
            if X.is_nested
            else (as_tensor(X, name), None, None)
        )
    if not (isinstance(X, np.ma.MaskedArray) and X.ndim > 1 and np.ma.is_masked(X)):
        return as_tensor(X, name), None, None
    hidden: Any = np.ma.getmaskarray(X)
    rows, columns = ~hidden.all(-1), ~hidden.all(-2)
    if (partly := (hidden & columns[..., None, :]).any(-1) & rows).any():
        warn(f"{int(partly.sum()):,} row(s) of {name} are partly masked, and count as masked.")
        rows &= ~partly
    values = as_tensor(X.filled(0) * rows[..., None], name)
    return values, torch.from_numpy(rows), None if columns.all() else torch.from_numpy(columns)


def _from_nested(X: Any, name: str, least_rows: int) -> tuple[Tensor, Tensor]:
    if X.ndim != 3 or (X.layout == torch.jagged and X._ragged_idx != 1):
        raise ValueError(f"A nested {name} must have shape (batch, n, d), where only n varies.")
    members = X.unbind()
    lengths = torch.tensor([len(member) for member in members], device=X.device)
    padded = torch.nn.utils.rnn.pad_sequence(list(members), batch_first=True)
    padded = torch.nn.functional.pad(padded, (0, 0, 0, max(least_rows - padded.shape[1], 0)))
    return padded, torch.arange(padded.shape[1], device=X.device) < lengths[:, None]


def real_rows_first(indices: Tensor, mask: Tensor) -> Tensor:
    """As many distinct rows: the real ones of ``indices``, other real ones, and then padding."""
    size, count = indices.shape[1], mask.shape[1]
    places = torch.arange(count, device=mask.device).repeat(len(mask), 1)
    keys = (places + size).scatter(1, indices, places[:, :size])
    return torch.where(mask, keys, keys + size + count).argsort(dim=1)[:, :size]


def check_real(indices: Tensor, mask: Tensor, name: str) -> None:
    """Both are on the host. A matrix with no real row may name any."""
    for member, place in (~mask.gather(1, indices) & mask.any(1, keepdim=True)).nonzero()[:1]:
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
