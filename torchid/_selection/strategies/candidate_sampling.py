"""Candidates from the whole pool, drawn by their distance to the rows drawn before.

A pass measures every row against a few centres, and a sample is drawn by that residual. If the
sample is still full of copies, its heaviest rows become centres too, and it is drawn again.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._numerics.randomness import clocks_from
from ..geometry import nearest
from ..pool import Pool
from .base import Constraints
from .near_duplicates import Merged, merge_near_duplicates

_SAMPLE_SIZES = (4096, 12288)
_LEAST_FOR_A_CLASS = 1024
_CENTRES = (192, 384, 384)  # New ones for each pass.
# This share of the draws ignores the residual, so that covered regions are still counted.
_EVEN_SHARE = 0.2
_FARTHEST = 16
_DISTINCT_ENOUGH = 0.75
# A row that stands for m counts as m to this power: dense regions lead, but do not take all.
_TEMPER = 0.4
_ISOLATED = 1e-3


@dataclass(frozen=True)
class SubsetCandidates:
    indices: Tensor  # Rows already chosen come first.
    points: Tensor
    weights: Tensor  # How much covering each is worth.
    unseen: Tensor  # The share of that weight which is not copies of the row itself.
    gain_factors: Tensor  # Multiplies the gain of choosing each.
    isolated: Tensor | None = None
    shares: Tensor | None = None  # How many rows each stands for, with near copies counted once.


def sample_size(size: int, share: float = 1.0) -> int:
    """How many rows are enough to choose ``size`` from, where that is a ``share`` of the subset."""
    least, most = (max(round(share * rows), _LEAST_FOR_A_CLASS) for rows in _SAMPLE_SIZES)
    return max(12 * size, min(max(100 * size, least), most))


def draw_candidates(
    pool: Pool,
    members: Tensor | None,
    size: int,
    given: Tensor,
    constraints: Constraints,
    relevance: Tensor | None = None,
    share: float = 1.0,
) -> SubsetCandidates:
    """``relevance`` is a factor on each row's chance. Without ``members``, all rows count."""
    if members is None:
        total = pool.rows.count
    else:
        total = len(members)
    count = sample_size(size, share)

    def merged(indices: Tensor, masses: Tensor) -> tuple[Tensor, Tensor, Merged]:
        fresh = ~torch.isin(indices, given)
        indices = torch.cat([given, indices[fresh]])
        masses = torch.cat([torch.ones(len(given)), masses[fresh]])
        points = pool.points(indices)
        return (
            indices,
            points,
            merge_near_duplicates(
                points, masses, size, len(given), constraints.quality_per_cost(indices), pool
            ),
        )

    if total <= count:
        indices, points, found = merged(pool.sample(members, None), torch.ones(total))
    else:
        draws = _Draws(pool, members, constraints, relevance)
        centres = pool.sample(members, _CENTRES[0])
        for more in (*_CENTRES[1:], 0):
            draws.measure(centres)
            indices, points, found = merged(*draws.draw(count))
            order = found.drawn.argsort(descending=True, stable=True)
            centres = indices[found.kept[order[: min(more, int((found.drawn > 1).sum()))]]]
            if not len(centres) or len(found.kept) >= _DISTINCT_ENOUGH * count:
                break
    kept = found.kept
    damping = torch.where(found.isolated, _ISOLATED, 1.0)
    weights = found.masses**_TEMPER * damping
    return SubsetCandidates(
        indices[kept],
        points if len(kept) == len(points) else points[kept],
        weights / weights.mean(),
        1 / found.drawn**_TEMPER,
        damping * constraints.quality_per_cost(indices[kept]),
        found.isolated,
        found.masses / found.drawn,
    )


class _Draws:
    """Residuals of the members that this process holds. Draws do not depend on who holds what."""

    def __init__(
        self, pool: Pool, members: Tensor | None, constraints: Constraints, relevance: Tensor | None
    ) -> None:
        self.pool = pool
        self.is_whole = members is None
        self.centres = torch.arange(0)
        start = pool.offset
        stop = pool.offset + pool.rows.held
        if members is None:
            self.before = start
        else:
            self.before = int((members < start).sum())
        if members is None:
            self.own = torch.arange(start, stop)
        else:
            self.own = members[(members >= start) & (members < stop)]
        self.residuals = torch.full((len(self.own),), torch.inf)
        self.factors = constraints.quality_per_cost(self.own) * (
            1 if relevance is None else relevance[self.own]
        )

    def measure(self, centres: Tensor) -> None:
        points = self.pool.points(centres)
        self.centres = torch.cat([self.centres, centres])
        for span, chunk in self.pool.own_points(None if self.is_whole else self.own):
            found = nearest(chunk, points)[0][:, 0].cpu()
            self.residuals[span] = self.residuals[span].minimum(found)

    def draw(self, count: int) -> tuple[Tensor, Tensor]:
        """Rows in ascending order, and how many of the members each stands for."""
        pool = self.pool
        # Squared again, or the noise between many near copies would outweigh the rare rows.
        rates = self.residuals.clamp(max=_FARTHEST * pool.bandwidth).square_().mul_(self.factors)
        sums = torch.stack([part.sum(dtype=torch.float64) for part in (rates, self.factors)])
        by_residual, evenly = pool.gathered(sums[None]).sum(0).clamp_min(1e-30).tolist()
        rates.mul_((1 - _EVEN_SHARE) / by_residual).add_(self.factors, alpha=_EVEN_SHARE / evenly)
        # A centre has no residual, but must be among the candidates.
        places = torch.searchsorted(self.own, self.centres[torch.isin(self.centres, self.own)])
        rates[places] = torch.inf
        stream = np.random.Generator(
            np.random.PCG64(pool.random.integers(2**62)).advance(self.before)
        )
        uniform = torch.from_numpy(stream.random(len(rates))).float().clamp_(max=1 - 2**-24)
        keys, places = (rates / clocks_from(uniform)).topk(min(count + 1, len(rates)))
        keys, rates, rows = (
            pool.gathered(part) for part in (keys, rates[places], self.own[places])
        )
        *best, runner_up = keys.argsort(descending=True, stable=True)[: count + 1].tolist()
        rows, order = rows[best].sort()
        # Each row's chance of being drawn, given the others' clocks.
        chances = -torch.expm1(-rates[best][order].double() / keys[runner_up].clamp_min(1e-30))
        return rows, (1 / chances).float().clamp(max=pool.rows.count)
