"""A few weighted rows that stand for a batch's sum, inside a training step."""

import torch
from torch import Tensor

from .._devices import on_host
from .._ops.decomposition import interpolative
from .._selectors import Selector
from ._pool.amounts import as_size


@on_host()
def select_batch(
    embeddings: Tensor,
    size: int | float,
    *,
    method: str | Selector = "rbgp",
    generator: torch.Generator | None = None,
) -> tuple[Tensor, Tensor]:
    """Rows whose weighted sum approximates the sum of all; exactly, if the rank is at most size.

    Args:
        embeddings: (..., n, d), on any device.
        size: How many rows, or as a float, what share of them.
        method, generator: As for `torchid.interpolative`. The default draws nothing at random.

    Returns:
        Indices and weights, both (..., size). The weights are the least-squares ones, may be
        negative, and are differentiable in ``embeddings`` with the indices held fixed.
    """
    if getattr(embeddings, "ndim", 0) < 2:
        raise ValueError("embeddings must be a tensor of shape (..., n, d).")
    count = embeddings.shape[-2]
    rank = as_size(size, count)
    if isinstance(rank, int) and not 1 <= rank <= count:
        raise ValueError(f"size is {rank}, but embeddings has {count} rows. Use 1 to {count}.")
    result = interpolative(
        embeddings, rank, method=method, generator=generator, interpolation="lstsq"
    )
    return result.indices, result.interpolation.sum(-2)
