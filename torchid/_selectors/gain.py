"""Pivoting on the reduction in error that each row would bring."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._numerics.factorization import Factorization
from .._numerics.memory import to_host
from .._numerics.products import inner_products
from .._numerics.randomness import exponential_clocks
from .base import Request, check_count
from .pivoting import Pivoting

# Gain ignores a row's length, but a pivot far shorter than others needs huge weights.
_LEAST_PIVOT = 1e-2


@dataclass(frozen=True)
class Gain(Pivoting):
    """The most accurate selector, at a small multiple of RBRP's cost.

    A residual row v lowers the squared error by its gain ‖R vᴴ‖² / ‖v‖², where R
    is the residual. Each block draws ``candidates`` rows as RBRP does, adds the
    largest ones, estimates their gains on ``probes`` further rows, and picks up
    to ``block_size`` of them greedily.
    """

    block_size: int = 32
    candidates: int = 512
    probes: int = 1024

    def __post_init__(self) -> None:
        for name in ("block_size", "candidates", "probes"):
            check_count(name, getattr(self, name))

    def propose(self, state: Factorization, request: Request) -> Tensor:
        state.sweep()
        rows, weights = state.rows, state.weights()
        free = rows.count - state.basis.size
        keys = weights / exponential_clocks(rows, request.generator)
        rows.put(keys, rows.top(weights, min(self.block_size, free))[1], torch.inf)
        return rows.top(keys, min(self.candidates + self.block_size, free))[1]

    def keep(self, state: Factorization, candidates: Tensor, room: int, request: Request) -> None:
        panel = state.basis.panel(candidates)
        # Gains are fourth powers of the entries: bring them to a unit scale first.
        scale = state.remaining.clamp_min(1e-30).rsqrt()[:, None, None]
        on_device = scale.to(state.norms.dtype).to(state.rows.device)
        probes = torch.cat([panel.residuals, self._probes(state, candidates, request)], dim=1)
        overlaps = inner_products(panel.residuals * on_device, probes * on_device)
        order = _greedy_order(
            (panel.gram * scale**2).numpy(),
            to_host(inner_products(overlaps, overlaps)).numpy(),
            min(self.block_size, room, candidates.shape[1]),
            torch.finfo(state.rows.dtype).eps,
        )
        state.basis.extend_all(panel.reorder(torch.from_numpy(order)), repivot=False)

    def _probes(self, state: Factorization, candidates: Tensor, request: Request) -> Tensor:
        """Rows P with Pᴴ P ≈ Rᴴ R over the other rows, without bias (priority sampling)."""
        rows, weights = state.rows, state.weights()
        others = rows.count - state.basis.size - candidates.shape[1]
        if others == 0:
            return state.basis.vectors[:, :0]
        keys = weights / exponential_clocks(rows, request.generator)
        rows.put(keys, candidates, -1.0)
        keys, indices = rows.top(keys, min(self.probes + 1, others))
        if others <= self.probes:
            return state.basis.residuals(rows.take(indices))
        indices = indices[:, :-1]
        inclusion = 1 - torch.exp(-rows.pick(weights, indices) / keys[:, -1:])
        return (
            state.basis.residuals(rows.take(indices)) * inclusion.clamp_min(1e-7).rsqrt()[..., None]
        )


def _greedy_order(gram: np.ndarray, energy: np.ndarray, steps: int, eps: float) -> np.ndarray:
    """Pivoted Cholesky of G = V Vᴴ on the ratios H_ii / G_ii, where H = V Rᴴ R Vᴴ; (B, count)."""
    batch, size, _ = gram.shape
    members = np.arange(batch)
    lengths = np.einsum("bii->bi", gram).real.copy()
    energies = np.einsum("bii->bi", energy).real.copy()
    # Downdated values under these floors are rounding error.
    least_lengths, least_energies = 1e3 * eps * lengths, 1e2 * eps * energies
    unresolved = np.where(lengths > 0, least_energies / np.maximum(lengths, 1e-300), 0).max(1)
    # After pivots 0..j, G is G − Σ l lᴴ and H is H − Σ (l hᴴ + h lᴴ).
    ls = np.zeros((batch, steps, size), dtype=gram.dtype)
    hs = np.zeros_like(ls)
    order = np.empty((batch, steps), dtype=np.int64)
    for step in range(steps):
        usable = (lengths > least_lengths) & (energies > least_energies)
        usable &= lengths >= _LEAST_PIVOT * lengths.max(1, keepdims=True)
        gains = np.where(usable, energies / np.maximum(lengths, 1e-300), 0.0)
        gains[members[:, None], order[:, :step]] = -1
        pivot = gains.argmax(1)
        gain = gains[members, pivot]
        if step and (gain < 10 * unresolved).any():
            return order[:, :step].copy()
        order[:, step] = pivot
        l_pivot, h_pivot = ls[members, :step, pivot].conj(), hs[members, :step, pivot].conj()
        inverse = np.where(gain > 0, np.maximum(lengths[members, pivot], 1e-300) ** -0.5, 0)[
            :, None
        ]
        column = gram[members, pivot].conj() - np.einsum("bj,bji->bi", l_pivot, ls[:, :step])
        cross = energy[members, pivot].conj() - np.einsum("bj,bji->bi", h_pivot, ls[:, :step])
        cross -= np.einsum("bj,bji->bi", l_pivot, hs[:, :step])
        ls[:, step] = column = column * inverse
        hs[:, step] = cross = cross * inverse - 0.5 * gain[:, None] * column
        lengths -= (column * column.conj()).real
        energies -= 2 * (column * cross.conj()).real
    return order
