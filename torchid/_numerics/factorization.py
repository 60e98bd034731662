"""X ≈ L Q for the pivots chosen so far, with each row's residual norm but never the residual."""

import math

import torch
from torch import Tensor

from .basis import Basis
from .memory import copy_rows, to_host
from .precision import squared_magnitudes, squared_norms
from .products import inner_products_with
from .randomness import least_weight
from .rows import Rows

# A downdated norm below this many times its rounding error says nothing.
_NOISE_ROUNDINGS = 16


class Factorization:
    """Pivots join ``basis`` without touching X; ``sweep`` then catches up in one pass.

    Host tensors, in float64: ``total`` (B,) is ‖X‖², ``remaining`` (B,) the
    squared residual, and ``removed`` (B, swept) what each pivot took off it.
    """

    def __init__(self, rows: Rows, *, keep_factor: bool, rank: int | None = None) -> None:
        self.rows = rows
        self.norms = rows.norms
        self.basis = Basis(rows)
        self.swept = 0
        self.total = to_host(rows.total(self.norms.sum(-1)))
        self.remaining = self.total
        self.removed = self.total.new_empty(rows.batch, 0)
        self.blocks: list[Tensor] | None = [] if keep_factor else None
        # With the rank known, the blocks of L are views of one buffer, which later holds W.
        self.buffer = self.rows.allocate(rank) if keep_factor and rank else None
        # Rounding in a product grows with the length of its sums.
        self.rounding = torch.finfo(rows.dtype).eps * max(1.0, math.sqrt(rows.width) / 32)
        self.residuals = self.norms.clone()
        self._reference = self.norms
        self._reference_total = self.total
        self._weights: Tensor | None = None

    @property
    def pending(self) -> int:
        return self.basis.size - self.swept

    def noise(self) -> Tensor:
        """For each row, the downdated squared norm below which it says nothing."""
        return _NOISE_ROUNDINGS * self.rounding * self._reference.sqrt() * self.norms.sqrt()

    def weights(self) -> Tensor:
        """Squared residual norms as of the last sweep; negative for the pivots."""
        if self._weights is None:
            resolved = self.residuals
            if self.swept:
                resolved = resolved * (resolved > self.noise())
            self._weights = resolved.clamp_min(least_weight(resolved.dtype))
        self.rows.put(self._weights, self.basis.indices, -1.0)
        return self._weights

    def sweep(self) -> None:
        """Compute L's columns for the pending pivots and downdate the norms."""
        if not self.pending:
            return
        vectors = self.basis.vectors[:, self.swept :]
        block = self._new_block()
        project = inner_products_with(vectors, self.rows.held)
        removed = self.norms.new_zeros(vectors.shape[:2])
        for span, chunk in self.rows.chunks(self.pending):
            coefficients = project(chunk)
            if block is not None:
                copy_rows(block[:, span], coefficients)
            is_real = not coefficients.is_complex()
            if is_real:
                squares = coefficients.mul_(coefficients)
            else:
                squares = squared_magnitudes(coefficients)
            self.residuals[:, span] -= squares.sum(-1)
            removed += squares.sum(-2)
        self.swept = self.basis.size
        self._weights = None
        self.rows.put(self.residuals, self.basis.indices, 0.0)
        sums = torch.cat([removed, self.residuals.sum(-1, keepdim=True)], dim=1)
        sums = to_host(self.rows.total(sums))
        self.removed = torch.cat([self.removed, sums[:, :-1]], dim=1)
        self.remaining = sums[:, -1].clamp_min(0)
        if self._has_cancelled():
            self._recompute_norms()

    def squared_errors(self) -> Tensor:
        """The squared relative error after each swept pivot, (B, swept), on the host."""
        # Summed from the end, where the terms are small, so that nothing cancels.
        terms = torch.cat([self.removed[:, 1:], self.remaining[:, None]], dim=1)
        return terms.flip(1).cumsum(1).flip(1) / self._divisor[:, None]

    def meets(self, rtol: float) -> Tensor:
        """Whether each prefix of the swept pivots meets ``rtol`` even after rounding."""
        margin = 2 * self.rounding * (self._reference_total / self._divisor).sqrt()
        return self.squared_errors() + margin[:, None] <= rtol**2

    def exhausted(self) -> Tensor:
        """Whether each member's residual is rounding error, which no pivot can remove."""
        noise = (_NOISE_ROUNDINGS * self.rounding) ** 2 * self.total
        stalled = ~self.basis.live[:, self.swept - 1] & (self.remaining <= 16 * noise)
        return stalled | (self.remaining <= noise / 16)

    @property
    def _divisor(self) -> Tensor:
        return torch.where(self.total > 0, self.total, 1.0)

    def _has_cancelled(self) -> bool:
        """Downdating errs by about eps · ‖x‖ · (the residual norm when last computed in full)."""
        if self.rows.dtype.to_real() == torch.float64:
            accuracy = 1e-6
        else:
            accuracy = 1e-3
        reference = self._reference_total
        noisy = accuracy * self.remaining < self.rounding * (reference * self.total).sqrt()
        improvable = (self.remaining < reference / 4) & (reference > self.rounding**2 * self.total)
        return bool((noisy & improvable).any())

    def _recompute_norms(self) -> None:
        for span, chunk in self.rows.chunks(self.swept):
            self.residuals[:, span] = squared_norms(self.basis.residuals(chunk))
        self.rows.put(self.residuals, self.basis.indices, 0.0)
        self._reference = self.residuals.clone()
        self.remaining = to_host(self.rows.total(self.residuals.sum(-1)))
        self._reference_total = self.remaining

    def _new_block(self) -> Tensor | None:
        if self.blocks is None:
            return None
        if self.buffer is None:
            self.blocks.append(self.rows.allocate(self.pending))
        else:
            self.blocks.append(self.buffer[:, :, self.swept : self.basis.size])
        return self.blocks[-1]


def factor_rows(rows: Rows, indices: Tensor, *, keep_factor: bool) -> Factorization:
    """The factorization for a given skeleton, in one pass."""
    state = Factorization(rows, keep_factor=keep_factor, rank=indices.shape[1])
    state.basis.add_rows(indices)
    state.sweep()
    return state
