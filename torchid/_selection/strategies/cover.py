"""The default selection: pivot in a kernel's feature space, then refine by swaps."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn import functional

from ..geometry import (
    k_means,
    kernel,
    median_squared_distance,
    nearest,
    split_by,
    split_into_cells,
    squared_distances,
)
from ..pool import Pool, count_distinct
from .base import Choice, Constraints, Strategy, SubsetRequest, after
from .candidate_sampling import SubsetCandidates, draw_candidates, sample_size
from .classes import Classes
from .kernel_pivots import Terms, kernel_pivots
from .quotas import ByClass
from .swaps import refine

_CELL = 500
# Swaps compare all pairs within a region of up to twice this many points.
_REGION = 8192
# Past this many entries of candidates, the pool is split before any is drawn.
_MOST_HELD = 1 << 25
_COUNTED = 1024
# As a share of the usual bandwidth. A wider kernel would also weigh down an even pool's middle.
_CROWD_BANDWIDTH = 0.08
_CROWD_SAMPLE = 4096


@dataclass(frozen=True)
class Cover(Strategy):
    damps_crowds: bool = True
    prefers_seen: ClassVar[bool] = True  # Whether rows that the model saw beat interpolated ones.

    def choose(self, pool: Pool, request: SubsetRequest) -> Choice:
        members = request.members
        given = request.given
        constraints = request.constraints
        size = request.size
        if constraints.costs is not None:
            members = _affordable(members, constraints, given)
        if members is None:
            total = pool.rows.count
        else:
            total = len(members)
        if size == len(given) or not total:
            return Choice(given)
        if request.rtol is not None:
            pool.check_fits(members, "the default method with rtol=")
            indices = after(given, pool.sample(members, None))
            ones = torch.ones(len(indices))
            quality_per_cost = constraints.quality_per_cost(indices)
            found = SubsetCandidates(indices, pool.points(indices), ones, ones, quality_per_cost)
        elif size == total and constraints.costs is None:
            return Choice(after(given, pool.sample(members, None)))
        else:
            likely = constraints.likely_size(members, size, len(given))
            held = min(total, sample_size(likely, request.share))
            if held > 2 * _REGION and held * pool.rows.width > _MOST_HELD:
                regions = _regions(pool, pool.sample(members, None))
                return ByClass(self, shares_sample=False).choose(
                    pool, replace(request, classes=regions)
                )
            found = draw_candidates(pool, members, likely, given, constraints, share=request.share)
        return Choice(pool.agreed(found.indices[self.among(found, pool, request)]))

    def among(self, found: SubsetCandidates, pool: Pool, request: SubsetRequest) -> Tensor:
        """Positions of candidates that stand for them all. The given rows are the first."""
        size = request.size
        rtol = request.rtol
        given = len(request.given)
        constraints = request.constraints
        generator = pool.generator
        if self.damps_crowds and rtol is None:
            found = _with_crowds_damped(found)
        points = found.points.sub_(found.points.mean(0))
        cells = split_into_cells(points, _CELL, generator)
        costs = constraints.cost(found.indices)
        scores = constraints.score(found.indices)
        terms = Terms(found.weights, found.gain_factors, costs, constraints.budget)
        chosen = kernel_pivots(
            points, cells, median_squared_distance(points), size, rtol, given, terms
        )
        if rtol is not None:
            return chosen  # Swaps would void the bound.
        directions = _directions(points)
        for region in split_into_cells(points, _REGION, generator):
            members = region.cpu().sort().values
            slots = torch.isin(chosen, members).nonzero()[:, 0]
            local = torch.searchsorted(members, chosen[slots])
            fixed = int((slots < given).sum())
            if len(members) == len(points):
                own = directions
            else:
                own = directions[members]
            preferences = torch.stack([scores[members].double(), -costs[members]])
            shares = found.weights[members], found.unseen[members]
            chosen[slots] = members[refine(own, local, fixed, *shares, preferences)]
        return chosen


def _affordable(members: Tensor | None, constraints: Constraints, given: Tensor) -> Tensor:
    assert constraints.costs is not None
    if members is None:
        members = torch.arange(len(constraints.costs))
    return members[(constraints.costs[members] <= constraints.budget) | torch.isin(members, given)]


def _with_crowds_damped(found: SubsetCandidates) -> SubsetCandidates:
    """Close neighbours share their weight, so a crowd counts for its extent and not its rows."""
    points = found.points
    step = len(found.points) // _CROWD_SAMPLE + 1
    bandwidth = _CROWD_BANDWIDTH * median_squared_distance(points)
    sample = points[::step].contiguous()
    sampled = found.weights[::step]
    kernels = (kernel(squared_distances(part, sample), bandwidth) for part in points.split(1024))
    neighbours = torch.cat([part @ sampled.to(points) for part in kernels]).cpu()
    neighbours[::step] -= sampled  # No point is its own neighbour.
    if found.isolated is not None:
        # An isolated row has no neighbours, and must not get a high weight for that.
        neighbours[found.isolated] = neighbours.max()
    weights = found.weights / (1 + step * neighbours.clamp_min(0))
    return replace(found, weights=weights / weights.mean())


def _regions(pool: Pool, members: Tensor) -> Classes:
    """Parts of a pool that are covered one by one, each for its share of the distinct rows."""
    count = math.ceil(len(members) / _REGION)
    sample = pool.points(pool.sample(members, 128 * count))
    order = torch.randperm(len(sample), generator=pool.generator)
    centres = k_means(sample[order.to(sample.device)], count)
    homes = [nearest(pool.points(part), centres)[1][:, 0].cpu() for part in members.split(_REGION)]
    regions = split_by(members, pool.agreed(torch.cat(homes)))
    distinct = [count_distinct(pool, region, _COUNTED) for region in regions]
    return Classes(regions, [0] * len(regions), len(regions), distinct)


def _directions(centred: Tensor) -> Tensor:
    """In many dimensions, points near the mean are close to everything; angles are fairer.

    The added coordinate keeps apart points that differ only in their distance from the mean.
    """
    lengths = torch.linalg.vector_norm(centred, dim=1)
    height = 0.5 * (float(lengths.median()) or float(lengths.max()) or 1.0)
    raised = functional.pad(centred, (0, 1), value=height).div_(height)
    return functional.normalize(raised, out=raised)
