"""A few weighted rows that stand for a batch's sum, inside a training step."""

import torch
from torch import Tensor

from .._ops import calls
from .._ops.batch import Batch
from .._ops.inputs import Indices
from .._selectors import Selector
from .._storage.arrays import Array
from ._pool.amounts import as_size


def select_batch(
    embeddings: Tensor,
    size: int | float,
    *,
    method: str | Selector = "rbgp",
    generator: torch.Generator | None = None,
    initial: Indices | None = None,
    mask: Array | None = None,
) -> tuple[Tensor, Tensor]:
    """Choose rows whose weighted sum approximates the sum of all rows.

    The sum is exact if the rank is at most ``size``.

    Args:
        embeddings: (..., n, d), on any device.
        size: How many rows, or as a float, what share of n.
        method: A selector, as for `torchid.interpolative`. The default draws nothing at random.
        generator: The source of randomness for a method that draws.
        initial: (j,) or (..., j), rows already chosen. They come first and count in the size.
        mask: (..., n), True where a row is real. Other rows are neither chosen nor summed. If
            too few are real, the spare places repeat the first index, with a weight of zero.

    Returns:
        Indices and weights, both (..., size). The weights are the least-squares ones, may be
        negative, and are differentiable in ``embeddings`` with the indices held fixed.

    Raises:
        ValueError: If ``size`` exceeds n, or a real row holds NaN.

    Example:
        >>> import torch
        >>> from torchid import data_selection
        >>> rows = torch.tensor([[2.0, 0.0], [0.0, 1.0], [1.0, 0.0]])
        >>> data_selection.select_batch(rows, 2)
        (tensor([0, 1]), tensor([1.5000, 1.0000]))
    """
    if getattr(embeddings, "ndim", 0) < 2:
        raise ValueError("embeddings must be a tensor of shape (..., n, d).")
    batch = Batch.of(embeddings, -2, mask, size, "embeddings")
    count = batch.X.shape[1]
    rank = as_size(size, count)
    if isinstance(rank, int) and (rank < 1 or (isinstance(count, int) and rank > count)):
        raise ValueError(f"size is {rank}, but embeddings has {count} rows. Use 1 to {count}.")
    fit = calls.decompose(batch, rank, None, method, generator, initial, "lstsq", with_error=False)
    return batch.positions(fit.indices), batch.orient(fit.weights).sum(-2)
