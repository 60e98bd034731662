"""The interpolation matrix W = L L1⁻¹ (the paper's Algorithm 3), and its true error."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import torch
from torch import Tensor

from .factorization import Factorization
from .memory import copy_rows, from_host, to_host
from .panel import invert_lower
from .precision import squared_magnitudes, squared_norms
from .products import inner_products_with, multiply, plain_inner_products
from .rows import Rows

_STRIP = 64
_MOST_STRIPS = 4


@dataclass(frozen=True)
class Interpolation:
    weights: Tensor  # (B, n, k)
    vectors: Tensor  # (B, k, d), the basis Q
    factors: list[Tensor]  # (B, k, k) each; their product inverts L1
    growth: Tensor  # (B,), on the host: rounding W by eps moves W X_S by about eps · growth · ‖X‖

    @property
    def truncated(self) -> bool:
        """Whether directions of an ill-conditioned skeleton may have been dropped."""
        return len(self.factors) > 1

    def pseudoinverse(self) -> Tensor:
        """X_S⁺, (B, d, k)."""
        return reduce(multiply, self.factors, self.vectors.mH)


def interpolate(state: Factorization, rank: int) -> Interpolation:
    """Least-squares weights for the first ``rank`` pivots. Overwrites the state's L."""
    rows = state.rows
    blocks = state.blocks
    assert blocks is not None
    indices = state.basis.indices[:, :rank]
    buffer = state.buffer
    if buffer is not None:
        blocks = [buffer]
    lower = torch.cat([rows.pick(block, indices) for block in blocks], dim=2)[:, :, :rank]
    factors, growth = _invert(state, to_host(lower).tril())
    factors = [from_host(factor, lower) for factor in factors]

    if buffer is not None and buffer.shape[2] == rank:
        weights = buffer
    else:
        weights = rows.allocate(rank)
    if len(factors) == 1:
        strips = _strips(factors[0], rows.held)
    else:
        strips = []
    for span in rows.spans(4 * rank):
        parts = [block[:, span] for block in blocks]
        if len(parts) == 1:
            chunk = parts[0]
        else:
            chunk = torch.cat(parts, dim=2)
        for start, stop, product in strips:
            copy_rows(weights[:, span, start:stop], product(chunk[:, :, start:rank]))
        if not strips:
            weights[:, span] = reduce(multiply, factors, chunk[:, :, :rank])
    rows.put(weights, indices, torch.eye(rank, dtype=rows.dtype, device=rows.device))
    return Interpolation(weights, state.basis.vectors[:, :rank], factors, growth)


def _strips(lower: Tensor, count: int) -> list[tuple[int, int, Callable[[Tensor], Tensor]]]:
    """Products with strips of columns, which skip most zeros. In order, they work in place."""
    size = lower.shape[-1]
    strips = min(max(size // _STRIP, 1), _MOST_STRIPS)
    edges = [size * strip // strips // 16 * 16 for strip in range(strips)]
    return [
        (start, stop, inner_products_with(lower[:, start:, start:stop].mH, count))
        for start, stop in pairwise([*edges, size])
    ]


def _invert(state: Factorization, lower: Tensor) -> tuple[list[Tensor], Tensor]:
    rank = lower.shape[-1]
    eps = torch.finfo(state.rows.dtype).eps
    live = state.basis.live[:, :rank]
    shares = state.removed[:, :rank] / state.total.clamp_min(1e-300)[:, None]
    lengths = squared_norms(lower)

    def growth_of(inverse: Tensor) -> Tensor:
        terms = squared_magnitudes(inverse) * shares[:, :, None] * lengths[:, None, :]
        return terms.sum((1, 2)).sqrt()

    # A spent pivot's column of L is zero, so any nonzero diagonal entry serves.
    inverse = invert_lower(lower + torch.diag_embed(~live))
    factors, is_null = [inverse], ~live
    combinations = inverse
    growth = growth_of(inverse)
    error = state.squared_errors()[:, rank - 1].sqrt()
    if not bool((eps * growth <= (0.1 * error).clamp_min(100 * eps)).all()):
        # L1 is ill-conditioned: drop the directions that hold more rounding than signal.
        # The factors are applied in turn, since their product would lose the accuracy again.
        scales = torch.where(lengths > 0, lengths.rsqrt(), 0.0)
        left, values, right = torch.linalg.svd(lower * scales[:, :, None])
        is_null = values <= 4 * eps * values[:, :1]
        reciprocals = torch.where(is_null, 0.0, 1 / values)
        factors = [right.mH * reciprocals[:, None, :], left.mH * scales[:, None, :]]
        combinations = left.mH * (scales + (lengths == 0))[:, None, :]
        growth = growth_of(factors[0] @ factors[1])
    if not is_null.any():
        return factors, growth
    projector = least_norm_projector(combinations, is_null)
    moved = growth_of(reduce(torch.matmul, [*factors, projector]))
    # Weight that moves from a short row to a far longer one would be lost in its rounding.
    is_safe = moved <= growth.clamp_min(100)
    projector = torch.where(is_safe[:, None, None], projector, torch.eye(rank, device="cpu"))
    return [*factors, projector], torch.where(is_safe, moved, growth)


def least_norm_projector(combinations: Tensor, is_null: Tensor) -> Tensor:
    """(B, k, k): takes from weights their part in those ``combinations`` of pivots that give zero.

    That part changes nothing in X. But where X is a sample, it adds error on the rest.
    """
    null = combinations * is_null[:, :, None]
    identity = torch.eye(null.shape[1], dtype=null.dtype, device=null.device)
    for _ in range(2):  # The second pass mends what the Gram matrix has lost.
        gram = plain_inner_products(null, null) + identity * ~is_null[:, :, None]
        lower, failed_at = torch.linalg.cholesky_ex(gram)
        null = torch.linalg.solve_triangular(lower, null, upper=False)
        null = torch.where(failed_at[:, None, None] == 0, null, 0)
    return identity - plain_inner_products(null.mH, null.mH)


def measure_error(rows: Rows, weights: Tensor, indices: Tensor, dtype: torch.dtype) -> Tensor:
    """‖X − W X_S‖ / ‖X‖ with W rounded to ``dtype``, in one pass; (B,), on the host."""
    residuals = squared_residuals(rows, weights, indices, dtype)
    sums = to_host(rows.total(torch.stack([residuals.sum(-1), rows.norms.sum(-1)])))
    return (sums[0] / sums[1].clamp_min(1e-300)).sqrt()


def squared_residuals(rows: Rows, weights: Tensor, indices: Tensor, dtype: torch.dtype) -> Tensor:
    residuals = torch.empty_like(rows.norms)
    skeleton = rows.take(indices)
    for span, chunk in rows.chunks(indices.shape[1]):
        approximation = multiply(weights[:, span].to(dtype).to(rows.dtype), skeleton)
        residuals[:, span] = squared_norms(approximation.sub_(chunk))
    return residuals
