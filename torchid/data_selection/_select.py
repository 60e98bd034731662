"""Subsets from embeddings."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._decomposition import skeleton_indices
from .._inputs import Array, as_tensor
from .._selectors import Selector


@dataclass(frozen=True)
class Subset:
    indices: Tensor
    weights: Tensor


def select(
    embeddings: Array,
    size: int,
    *,
    method: str | Selector = "rbrp",
    generator: torch.Generator | None = None,
) -> Subset:
    """The skeleton rows, each weighted by the number of pool rows nearest to it."""
    indices = skeleton_indices(embeddings, size, method=method, generator=generator)
    rows = as_tensor(embeddings, "embeddings").float()
    nearest = torch.cat([torch.cdist(chunk, rows[indices]).argmin(1) for chunk in rows.split(4096)])
    return Subset(indices, torch.bincount(nearest, minlength=size).float())
