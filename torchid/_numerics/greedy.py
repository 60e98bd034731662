"""Gram–Schmidt steps that stay on the device, so that the host need not wait for each."""

import torch
from torch import Tensor

from .factorization import Factorization
from .precision import squared_magnitudes, squared_norms
from .products import inner_products, multiply
from .randomness import least_weight

# By the dtype's bits: downdated squared norms are ranked while they are this far above their noise.
_ABOVE_NOISE = {32: 16.0, 64: 1e4}
_SPENT_ROUNDINGS = 8


def greedy_run(state: Factorization, most: int) -> Tensor:
    """The next pivots of pivoted QR, (B, c), for as long as every member's norms are resolved."""
    rows = state.rows
    lengths = state.weights().clone()
    largest = lengths.amax(1, keepdim=True)
    limits = torch.finfo(rows.dtype)
    # Where nothing is left, any rows serve.
    is_open = largest > 2 * least_weight(lengths.dtype)
    least = _ABOVE_NOISE[limits.bits] * state.noise().amax(1, keepdim=True) * is_open
    span = torch.cat(
        [state.basis.vectors, state.basis.vectors.new_zeros(rows.batch, most, rows.width)], 1
    )
    pivots: list[Tensor] = []
    resolved: list[Tensor] = []
    for step in range(most):
        length, pivot = lengths.max(1, keepdim=True)
        pivots.append(pivot)
        resolved.append((length >= least).all())
        # Read at 16, 32 and 64 steps, which wastes at most half of them.
        if step == most - 1 or (step >= 16 and step.bit_count() == 1 and not resolved[-1]):
            break
        size = state.basis.size + step
        span[:, size : size + 1] = unit = (
            unit_residual(rows.take(pivot), span[:, :size]) * is_open[..., None]
        )
        for part, chunk in rows.chunks():
            lengths[:, part] -= squared_magnitudes(inner_products(unit, chunk))[:, 0]
        lengths.scatter_(1, pivot, -torch.inf)
    return torch.cat(pivots[: max(int(torch.stack(resolved).sum()), 1)], dim=1)


def unit_residual(row: Tensor, span: Tensor) -> Tensor:
    """Of (B, 1, d) against orthonormal rows; zero where only rounding is left."""
    limits = torch.finfo(row.dtype)
    original = squared_norms(row)
    for _ in range(2 if span.shape[1] else 0):
        row = row - multiply(inner_products(row, span), span)
    noise = (_SPENT_ROUNDINGS * limits.eps) ** 2 * original + limits.tiny / limits.eps
    length = squared_norms(row)
    return row * torch.where(length > noise, length.rsqrt(), 0.0)[..., None]
