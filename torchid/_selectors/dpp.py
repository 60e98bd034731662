"""Exact sampling from a k-DPP (Kulesza and Taskar, 2011)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._numerics.randomness import draw
from .._numerics.rows import Rows, TensorRows, gather_rows
from .base import FixedRankSelector, PivotRequest, Selection
from .blockwise import SRP
from .sampling import left_singular_pairs


@dataclass(frozen=True)
class DPP(FixedRankSelector):
    """Draws S with probability proportional to det(X_S X_Sᴴ). Near-optimal; costs a full SVD.

    Example:
        >>> import torch, torchid
        >>> torchid.interpolative(torch.randn(50, 8), 3, method=torchid.DPP()).rank
        3
    """

    def choose(self, rows: Rows, rank: int, generator: torch.Generator | None) -> Selection:
        vectors, values = left_singular_pairs(rows)
        chosen = _sample_spectrum(values, min(rank, values.shape[1]), generator)
        # On orthonormal columns, sequential random pivoting is the projection DPP's chain rule.
        orthonormal = TensorRows(gather_rows(vectors.mT, chosen).mT.contiguous())
        indices = SRP().select(orthonormal, PivotRequest(rank, generator=generator)).indices
        return Selection(indices.to(rows.device))


def _sample_spectrum(values: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
    """``count`` singular values, with probability proportional to the product of their squares."""
    batch, size = values.shape
    # The floor keeps the law defined past the rank. Logarithms keep the elementary
    # symmetric polynomials in range, which overflow for counts in the hundreds.
    logs = 2 * values.clamp_min(1e-150).log()
    polynomials = logs.new_full((size + 1, batch, count + 1), -torch.inf)
    polynomials[:, :, 0] = 0
    for i in range(size):
        previous = polynomials[i]
        polynomials[i + 1, :, 1:] = previous[:, 1:].logaddexp(previous[:, :-1] + logs[:, i, None])

    thresholds = draw(torch.rand, (size, batch, 1), torch.float32, values.device, generator).log()
    missing = torch.full((batch, 1), count, device=values.device)
    included = torch.zeros_like(values)
    for i in reversed(range(size)):
        with_it = logs[:, i, None] + polynomials[i].gather(1, (missing - 1).clamp_min(0))
        take = (missing > 0) & (thresholds[i] < with_it - polynomials[i + 1].gather(1, missing))
        included[:, i] = take[:, 0]
        missing = missing - take.long()
    return included.topk(count).indices
