"""Greedy picks and swaps by gain, on the host, from two small matrices.

For rows V (candidates' residuals) and probes P, the *Gram* matrix is G = V Vᴴ and
the *energy* is H = V Pᴴ P Vᴴ. Taking row i lowers the probes' squared error by H_ii / G_ii.
"""

from dataclasses import dataclass

import numpy as np
import torch

# Gain ignores a row's length, but a pivot far shorter than others needs huge weights.
_LEAST_PIVOT = 1e-2


@dataclass(frozen=True)
class _Step:
    """A pivot turns G into G − G_pp c cᴴ, and H into H − c hᴴ − h cᴴ. Each is (B, m)."""

    c: np.ndarray
    h: np.ndarray
    lengths: np.ndarray  # G's diagonal afterwards
    energies: np.ndarray  # H's


class _Elimination:
    """G and H under symmetric elimination. Only their diagonals are kept up to date."""

    def __init__(self, gram: np.ndarray, energy: np.ndarray, steps: int, eps: float) -> None:
        batch, size, _ = gram.shape
        self.gram, self.energy, self.members = gram, energy, np.arange(batch)
        self.lengths = np.einsum("bii->bi", gram).real.copy()
        self.energies = np.einsum("bii->bi", energy).real.copy()
        # Downdated values under these floors are rounding error.
        self.least_lengths = 1e3 * eps * np.abs(self.lengths)
        self.least_energies = 1e2 * eps * self.energies
        self.count = 0
        self.history = np.empty((batch, steps, 2, size), dtype=gram.dtype)  # c and h
        self.scales = np.empty((batch, steps))  # G_pp

    def gains(self, lengths: np.ndarray, energies: np.ndarray, least: float = 0.0) -> np.ndarray:
        usable = (lengths > self.least_lengths) & (energies > self.least_energies)
        usable &= lengths >= least * lengths.max(1, keepdims=True)
        return _ratios(energies, lengths, usable)

    def try_pivot(self, pivot: np.ndarray, active: np.ndarray) -> _Step:
        """The step, not yet taken. It is zero for the members that are not ``active``."""
        members, past = self.members, self.history[:, : self.count]
        at_pivot = past[members, :, :, pivot].conj()
        weights = np.zeros((len(past), 2, self.count, 2), dtype=past.dtype)
        weights[:, 0, :, 0] = at_pivot[:, :, 0] * self.scales[:, : self.count]
        weights[:, 1] = at_pivot[:, :, ::-1]
        # In torch, since NumPy's own BLAS threads would compete with torch's.
        taken = torch.from_numpy(weights).flatten(2) @ torch.from_numpy(past).flatten(1, 2)
        g = self.gram[members, pivot].conj() - taken.numpy()[:, 0]
        h = self.energy[members, pivot].conj() - taken.numpy()[:, 1]
        c = g * (active / np.where(active, self.lengths[members, pivot], 1))[:, None]
        h -= 0.5 * self.energies[members, pivot, None] * c
        lengths = self.lengths - (c * g.conj()).real
        return _Step(c, h, lengths, self.energies - 2 * (c * h.conj()).real)

    def take(self, step: _Step, pivot: np.ndarray, active: np.ndarray) -> None:
        self.history[:, self.count, 0] = step.c * active[:, None]
        self.history[:, self.count, 1] = step.h
        self.scales[:, self.count] = self.lengths[self.members, pivot]
        self.lengths = np.where(active[:, None], step.lengths, self.lengths)
        self.energies = np.where(active[:, None], step.energies, self.energies)
        self.count += 1


def _ratios(energies: np.ndarray, lengths: np.ndarray, usable: np.ndarray) -> np.ndarray:
    return np.divide(energies, lengths, out=np.zeros_like(energies), where=usable)


def greedy_order(gram: np.ndarray, energy: np.ndarray, steps: int, eps: float) -> np.ndarray:
    """Pivots (B, count) by largest gain: up to ``steps``, and fewer once gains are rounding."""
    state = _Elimination(gram, energy, steps, eps)
    members, lengths = state.members, state.lengths
    unresolved = _ratios(state.least_energies, lengths, lengths > 0).max(1)
    order = np.empty((len(gram), steps), dtype=np.int64)
    for step in range(steps):
        gains = state.gains(state.lengths, state.energies, _LEAST_PIVOT)
        gains[members[:, None], order[:, :step]] = -1
        order[:, step] = pivot = gains.argmax(1)
        gain = gains[members, pivot]
        if step and (gain < 10 * unresolved).any():
            return order[:, :step].copy()
        state.take(state.try_pivot(pivot, gain > 0), pivot, gain > 0)
    return order


def swap_pass(
    gram: np.ndarray, energy: np.ndarray, rank: int, fixed: int, eps: float
) -> np.ndarray:
    """Offer each pivot's place to the best candidate; return who holds the places, (B, rank).

    The first ``rank`` rows of V are the pivots' duals: the direction that each alone adds.
    Their block of G is negated, and their coupling to a candidate is its coefficient, so
    that eliminating a dual takes its pivot out again (Goodnight's sweep operator).
    """
    state = _Elimination(gram, energy, 2 * rank, eps)
    members, batch = state.members, len(gram)
    holders = np.tile(np.arange(rank), (batch, 1))
    free = np.tile(np.arange(gram.shape[1]) >= rank, (batch, 1))
    for place in range(fixed, rank):
        leaver, length = np.full(batch, place), -state.lengths[:, place]
        movable = length > state.least_lengths[:, place]
        removal = state.try_pivot(leaver, movable)
        gains = state.gains(removal.lengths, removal.energies) * free
        entrant = gains.argmax(1)
        better = movable & (gains[members, entrant] * length > 1.01 * state.energies[:, place])
        if better.any():
            state.take(removal, leaver, better)
            state.take(state.try_pivot(entrant, better), entrant, better)
            holders[better, place] = entrant[better]
            free[better, entrant[better]] = False
    return holders
