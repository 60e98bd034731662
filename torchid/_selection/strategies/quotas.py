"""Each class's part of the rows and the budget, and a strategy run on each class for its part."""

import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..pool import Pool, count_distinct
from .base import Choice, Constraints, Strategy, SubsetRequest, after
from .classes import Classes


@dataclass(frozen=True)
class Quota:
    members: Tensor | None
    given: Tensor
    size: int | None
    budget: float
    weight: float = 1.0


def quotas_for(pool: Pool, request: SubsetRequest) -> list[Quota]:
    """A class gets no more rows than it has distinct ones, while another class has some left."""
    classes = request.classes
    given = request.given
    size = request.size
    constraints = request.constraints
    if classes is None:
        return [Quota(request.members, given, size, constraints.budget)]
    owned = [given[torch.isin(given, members)] for members in classes.members]
    counts = list(map(len, classes.members))
    weights = classes.weights or counts
    sizes: Sequence[int | None] = [None] * len(counts)
    if size is not None:
        least = list(map(max, map(len, owned), classes.floors))
        distinct = [count_distinct(pool, members, size) for members in classes.members]
        sizes = _apportion(weights, least, distinct, size)
        if constraints.costs is None:
            sizes = _apportion(weights, sizes, counts, size)
    reserves = reserves_for(classes, given, constraints)
    spare = (constraints.budget - sum(reserves)) / sum(weights)
    budgets = [
        math.inf if constraints.costs is None else reserve + spare * weight
        for reserve, weight in zip(reserves, weights, strict=True)
    ]
    return list(map(Quota, classes.members, owned, sizes, budgets, weights))


def reserves_for(classes: Classes, given: Tensor, constraints: Constraints) -> list[float]:
    """What each class needs for the one row that it must have."""
    costs = constraints.costs
    return [
        float(costs[members].min())
        if costs is not None and floor and not torch.isin(given, members).any()
        else 0.0
        for members, floor in zip(classes.members, classes.floors, strict=True)
    ]


def _apportion(
    weights: Sequence[float], least: Sequence[int], most: Sequence[int], size: int
) -> list[int]:
    """In proportion to the weights, by Sainte-Laguë's rule. They may add up to less than size."""
    shares = list(least)
    claims = [(-w / (shares[i] + 0.5), i) for i, w in enumerate(weights) if shares[i] < most[i]]
    heapq.heapify(claims)
    for _ in range(size - sum(shares)):
        if not claims:
            break
        _, i = heapq.heappop(claims)
        shares[i] += 1
        if shares[i] < most[i]:
            heapq.heappush(claims, (-weights[i] / (shares[i] + 0.5), i))
    return shares


@dataclass(frozen=True)
class ByClass(Strategy):
    within: Strategy
    shares_sample: bool = True  # Whether the classes together draw as many rows as one pool does.
    reads_classes = True

    def choose(self, pool: Pool, request: SubsetRequest) -> Choice:
        """Classes are interleaved, so that any first rows stand for the pool too."""
        constraints = request.constraints
        parts = []
        unspent = 0.0
        quotas = quotas_for(pool, request)
        weight_left = sum(quota.weight for quota in quotas)
        for quota in quotas:
            # What one class leaves unspent is shared among those after it.
            extra = unspent * quota.weight / weight_left
            allowed = constraints.within(quota.budget + extra)
            own = SubsetRequest(quota.size, request.rtol, quota.given, allowed, quota.members)
            if self.shares_sample and quota.size and request.size:
                own = replace(own, share=quota.size / request.size)
            is_done = quota.size == len(quota.given)
            parts.append(quota.given if is_done else self.within.choose(pool, own).indices)
            if constraints.costs is not None:
                spent = float(constraints.costs[parts[-1][len(quota.given) :]].sum())
                unspent = max(unspent + quota.budget - spent, 0)
            weight_left -= quota.weight
        ranks = torch.cat([torch.arange(len(part)) / max(len(part), 1) for part in parts])
        return Choice(after(request.given, torch.cat(parts)[ranks.argsort(stable=True)]))
