"""Candidates, and the probes that their gains are estimated on."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._numerics.factorization import Factorization
from ..._numerics.memory import from_host
from ..._numerics.products import inner_products
from ..._numerics.randomness import exponential_clocks


@dataclass(frozen=True)
class Sampler:
    """Draws by the residual norms of the state's last sweep."""

    state: Factorization
    generator: torch.Generator | None
    largest: int
    candidates: int
    probes: int

    def draw_candidates(self, pivots: Tensor, extra: int = 0) -> Tensor:
        rows = self.state.rows
        weights = self._weights_outside(pivots)
        free = rows.count - pivots.shape[1]
        keys = weights / exponential_clocks(rows, self.generator)
        rows.put(keys, rows.top(weights, min(self.largest, free))[1], torch.inf)
        return rows.top(keys, min(self.largest + self.candidates + extra, free))[1]

    def draw_probes(self, listed: Tensor) -> Tensor:
        """Rows P with Pᴴ P ≈ Xᴴ X over the rows not listed, without bias (priority sampling)."""
        rows = self.state.rows
        weights = self._weights_outside(listed)
        keys = weights / exponential_clocks(rows, self.generator)
        keys, indices = rows.top(keys, min(self.probes + 1, rows.count - self.state.basis.size))
        if indices.shape[1] <= self.probes:
            return rows.take(indices) * (keys > 0)[..., None]
        indices = indices[:, :-1]
        threshold = keys[:, -1:].clamp_min(0)
        inclusion = 1 - torch.exp(-rows.pick(weights, indices).abs() / threshold)
        return (
            rows.take(indices) * ((keys[:, :-1] > 0) * inclusion.clamp_min(1e-7).rsqrt())[..., None]
        )

    def unit_scale(self) -> Tensor:
        """Gains are fourth powers of the entries, so residuals are first brought near 1."""
        state = self.state
        residual = state.remaining.maximum(state.rounding**2 * state.total)
        return residual.clamp_min(1e-30).rsqrt()[:, None, None]

    def energy(self, vectors: Tensor, probes: Tensor) -> Tensor:
        overlaps = inner_products(vectors, probes)
        return self.state.rows.on_device(inner_products(overlaps, overlaps))

    def _weights_outside(self, excluded: Tensor) -> Tensor:
        """Negative for ``excluded``. A pivot that was swapped out counts as an average row."""
        rows = self.state.rows
        weights = self.state.weights()
        average = from_host(self.state.remaining / rows.count, weights).clamp_min(1e-30)
        weights = weights.where(weights > 0, average[:, None])
        rows.put(weights, excluded, -1.0)
        return weights
