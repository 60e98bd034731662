"""Greedy picks and swaps by gain, from two small matrices.

For rows V (candidates' residuals) and probes P, the *Gram* matrix is G = V Vᴴ and
the *energy* is H = V Pᴴ P Vᴴ. Taking row i lowers the probes' squared error by H_ii / G_ii.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

# Gain ignores a row's length, but a pivot far shorter than others needs huge weights.
_LEAST_PIVOT = 1e-2
# A tensor on an accelerator, where the matrices stay. On a CPU, NumPy's steps cost far less.
Array = Any


class _Step(NamedTuple):
    """A pivot turns G into G − c gᴴ, and H into H − c hᴴ − h cᴴ. Each is (B, m)."""

    c: Array
    g: Array
    h: Array
    lengths: Array  # G's diagonal afterwards
    energies: Array  # H's


class _Elimination:
    """G and H under symmetric elimination. Only their diagonals are kept up to date."""

    def __init__(self, gram: Tensor, energy: Tensor, steps: int, eps: float) -> None:
        batch, size, _ = gram.shape
        self.on_host = gram.is_cpu
        self.where: Any = np.where if self.on_host else torch.where
        self.gram, self.energy = self.own(gram), self.own(energy)
        self.members, self.places = (
            self.own(torch.arange(n, device=gram.device)) for n in (batch, size)
        )
        self.lengths, self.energies = (
            m[:, self.places, self.places].real for m in (self.gram, self.energy)
        )
        # Downdated values under these floors are rounding error.
        self.least_lengths = 1e3 * eps * abs(self.lengths)
        self.least_energies = 1e2 * eps * self.energies
        self.count = 0
        self.history = self.own(gram.new_empty(batch, 2 * steps, size))  # Each step's c and h.
        # What multiplies those in a column of G, and in one of H.
        self.factors = self.own(gram.new_empty(batch, 2, 2 * steps, size))

    def own(self, values: Tensor) -> Array:
        if self.on_host:
            return values.resolve_conj().numpy()
        return values

    def best(self, values: Array) -> tuple[Array, Array]:
        """Each member's largest value (B, 1), and its place (B,)."""
        if self.on_host:
            place = values.argmax(1)
        else:
            place = values.max(1)[1]
        return self.at(values, place), place

    def at(self, values: Array, place: Array) -> Array:
        return values[self.members, place][:, None]

    def ratios(self, above: Array, below: Array, usable: Array) -> Array:
        return above * usable / self.where(usable, below, 1.0)

    def gains(self, lengths: Array, energies: Array, least: float = 0.0) -> Array:
        usable = (lengths > self.least_lengths) * (energies > self.least_energies)
        if least:
            usable = usable * (lengths >= least * self.best(lengths)[0])
        return self.ratios(energies, lengths, usable)

    def try_pivot(self, pivot: Array, active: Array) -> _Step:
        """The step, not yet taken. It is zero for the members that are not ``active``."""
        g = self.gram[self.members, pivot].conj()
        h = self.energy[self.members, pivot].conj()
        if self.count:
            factors = self.factors[:, :, : self.count][self.members, :, :, pivot].conj()
            # In torch, since NumPy's own BLAS threads would compete with torch's.
            left = _as_tensor(factors)
            right = _as_tensor(self.history[:, : self.count])
            taken = self.own(torch.bmm(left.resolve_conj(), right))
            g = g - taken[:, 0]
            h = h - taken[:, 1]
        c = g * self.ratios(1.0, self.at(self.lengths, pivot), active)
        h = h - 0.5 * self.at(self.energies, pivot) * c
        lengths = self.lengths - (c * g.conj()).real
        return _Step(c, g, h, lengths, self.energies - 2 * (c * h.conj()).real)

    def take(self, step: _Step, active: Array) -> None:
        c = step.c * active
        first = self.count
        second = self.count + 1
        self.history[:, first] = c
        self.history[:, second] = step.h
        self.factors[:, 0, first] = step.g
        self.factors[:, 0, second] = 0
        self.factors[:, 1, first] = step.h
        self.factors[:, 1, second] = c
        self.lengths = self.where(active, step.lengths, self.lengths)
        self.energies = self.where(active, step.energies, self.energies)
        self.count += 2


def _as_tensor(values: Array) -> Tensor:
    if isinstance(values, np.ndarray):
        return torch.from_numpy(values)
    return values


def greedy_order(gram: Tensor, energy: Tensor, steps: int, eps: float) -> Tensor:
    """Pivots (B, count) by largest gain: up to ``steps``, and fewer once gains are rounding."""
    state = _Elimination(gram, energy, steps, eps)
    floor = 10 * state.best(state.ratios(state.least_energies, state.lengths, state.lengths > 0))[0]
    taken = 0 * state.lengths
    order: list[Tensor] = []
    count = 1
    is_going = True
    for step in range(steps):
        gains = state.gains(state.lengths, state.energies, _LEAST_PIVOT)
        gain, pivot = state.best(state.where(taken > 0, -1.0, gains))
        order.append(_as_tensor(pivot))
        taken += state.places == pivot[:, None]
        if step:
            is_going = (gain >= floor).all() * is_going
            count = is_going + count
        if state.on_host and not is_going:
            break
        state.take(state.try_pivot(pivot, gain > 0), gain > 0)
    return torch.stack(order[: int(count)], dim=1)


def swap_pass(gram: Tensor, energy: Tensor, rank: int, fixed: int, eps: float) -> Tensor:
    """Offer each pivot's place to the best candidate; return who holds the places, (B, rank).

    The first ``rank`` rows of V are the pivots' duals: the direction that each alone adds.
    Their block of G is negated, and their coupling to a candidate is its coefficient, so
    that eliminating a dual takes its pivot out again (Goodnight's sweep operator).
    """
    state = _Elimination(gram, energy, 2 * rank, eps)
    holders = state.own(torch.arange(rank, device=gram.device).repeat(len(gram), 1))
    is_free = state.places >= rank
    for place in range(fixed, rank):
        length = -state.lengths[:, place, None]
        leaver = holders[:, place]
        movable = length > state.least_lengths[:, place, None]
        removal = state.try_pivot(leaver, movable)
        gain, entrant = state.best(state.gains(removal.lengths, removal.energies) * is_free)
        better = movable * (gain * length > 1.01 * state.energies[:, place, None])
        # On an accelerator, asking costs more than a step that changes nothing.
        if not state.on_host or better.any():
            state.take(removal, better)
            state.take(state.try_pivot(entrant, better), better)
            holders[:, place] = state.where(better[:, 0], entrant, leaver)
            is_free = is_free * ((better * (state.places == entrant[:, None])) == 0)
    return _as_tensor(holders)
