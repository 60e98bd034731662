"""Greedy picks and swaps by gain, from two small matrices.

For rows V (candidates' residuals) and probes P, the *Gram* matrix is G = V Vᴴ and
the *energy* is H = V Pᴴ P Vᴴ. Taking row i lowers the probes' squared error by H_ii / G_ii.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._numerics.products import plain_inner_products
from ..._numerics.rows import gather_rows

# Gain ignores a row's length, but a pivot far shorter than others needs huge weights.
_LEAST_PIVOT = 1e-2


class _Step(NamedTuple):
    """A pivot turns G into G − c gᴴ, and H into H − c hᴴ − h cᴴ. Each is (B, m)."""

    c: Tensor
    g: Tensor
    h: Tensor
    lengths: Tensor  # G's diagonal afterwards
    energies: Tensor  # H's


class _Elimination:
    """G and H under symmetric elimination. Only their diagonals are kept up to date."""

    def __init__(self, gram: Tensor, energy: Tensor, steps: int, eps: float) -> None:
        batch, size, _ = gram.shape
        self.gram, self.energy = gram.contiguous(), energy.contiguous()
        self.lengths, self.energies = (
            each.flatten(1)[:, :: size + 1].real.contiguous() for each in (self.gram, self.energy)
        )
        # Downdated values under these floors are rounding error.
        self.least_lengths = 1e3 * eps * self.lengths.abs()
        self.least_energies = 1e2 * eps * self.energies
        self.count = 0
        self.history = gram.new_empty(batch, 2 * steps, size)  # Each step's c and h.
        # What multiplies those in a column of G, and in one of H.
        self.factors = gram.new_zeros(batch, size, 2, 2 * steps)

    def gains(self, lengths: Tensor, energies: Tensor, least: float = 0.0) -> Tensor:
        usable = (lengths > self.least_lengths) * (energies > self.least_energies)
        if least:
            usable = usable * (lengths >= least * lengths.amax(1, keepdim=True))
        return torch.where(usable, energies / lengths, 0.0)

    def try_pivot(self, pivot: Tensor, active: Tensor) -> _Step:
        """The step, not yet taken. It is zero for the members that are not ``active``."""
        g, h = (gather_rows(each, pivot)[:, 0].conj() for each in (self.gram, self.energy))
        if self.count:
            factors = gather_rows(self.factors, pivot)[:, 0, :, : self.count]
            taken = plain_inner_products(factors.conj(), self.history[:, : self.count].mH)
            g, h = g - taken[:, 0], h - taken[:, 1]
        c = g * torch.where(active, self.lengths.gather(1, pivot).reciprocal(), 0.0)
        h = h - 0.5 * self.energies.gather(1, pivot) * c
        lengths = self.lengths - (c * g.conj()).real
        return _Step(c, g, h, lengths, self.energies - 2 * (c * h.conj()).real)

    def take(self, step: _Step, active: Tensor) -> None:
        c, at = step.c * active, self.count
        self.history[:, at], self.history[:, at + 1] = c, step.h
        self.factors[:, :, 0, at], self.factors[:, :, 1, at] = step.g, step.h
        self.factors[:, :, 1, at + 1] = c
        self.lengths = torch.where(active, step.lengths, self.lengths)
        self.energies = torch.where(active, step.energies, self.energies)
        self.count += 2


def greedy_order(gram: Tensor, energy: Tensor, steps: int, eps: float) -> Tensor:
    """Pivots (B, count) by largest gain: up to ``steps``, and fewer once gains are rounding."""
    state = _Elimination(gram, energy, steps, eps)
    ratios = torch.where(state.lengths > 0, state.least_energies / state.lengths, 0.0)
    floor, taken = 10 * ratios.amax(1, keepdim=True), torch.zeros_like(ratios)
    order, count, is_going = list[Tensor](), 1, torch.zeros_like(floor[0, 0]) + 1
    for step in range(steps):
        gains = state.gains(state.lengths, state.energies, _LEAST_PIVOT)
        gain, pivot = torch.where(taken > 0, -1.0, gains).max(1, keepdim=True)
        order.append(pivot)
        taken.scatter_(1, pivot, 1.0)
        if step:
            is_going = is_going * (gain >= floor).all()
            count = count + is_going  # type: ignore[assignment]
        state.take(state.try_pivot(pivot, gain > 0), gain > 0)
    return torch.cat(order[: int(count)], dim=1)


def swap_pass(gram: Tensor, energy: Tensor, rank: int, fixed: int, eps: float) -> Tensor:
    """Offer each pivot's place to the best candidate; return who holds the places, (B, rank).

    The first ``rank`` rows of V are the pivots' duals: the direction that each alone adds.
    Their block of G is negated, and their coupling to a candidate is its coefficient, so
    that eliminating a dual takes its pivot out again (Goodnight's sweep operator).
    """
    state = _Elimination(gram, energy, 2 * rank, eps)
    places = torch.arange(gram.shape[1], device=gram.device).repeat(len(gram), 1)
    holders, is_free = places[:, :rank].clone(), (places >= rank).to(state.lengths.dtype)
    for here in (slice(place, place + 1) for place in range(fixed, rank)):
        length = -state.lengths[:, here]
        movable = length > state.least_lengths[:, here]
        removal = state.try_pivot(places[:, here], movable)
        gain, entrant = (state.gains(removal.lengths, removal.energies) * is_free).max(1, True)
        better = movable * (gain * length > 1.01 * state.energies[:, here])
        # Only on a CPU is it cheaper to ask than to take a step that changes nothing.
        if not better.is_cpu or better.any():
            state.take(removal, better)
            state.take(state.try_pivot(entrant, better), better)
            holders[:, here] = torch.where(better, entrant, places[:, here])
            is_free.scatter_add_(1, entrant, -better.to(is_free.dtype))
    return holders
