"""The subset whose rows add up to the direction of the pool's sum, or of a target's."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._messages import warn
from ..._numerics.precision import squared_norms
from ..pool import Pool
from .base import Choice, Strategy, SubsetRequest
from .matching_objective import MatchingObjective
from .matching_swaps import Block, Part
from .quotas import Quota, quotas_for

# Rows are chosen in blocks of this many, which bounds the table of inner products.
_BLOCK = 512
_CANDIDATES_EACH = 8
_LEAST_CANDIDATES = 4096
_WEIGHT_STEPS = 200
# Pulls the weights towards equal ones, relative to a row's mean squared length.
_RIDGE = 0.3
# Under a tolerance, each size that is tried is this many times the last.
_GROWTH = 1.4


@dataclass(frozen=True)
class Matching(Strategy):
    reads_target = reads_classes = True

    def choose(self, pool: Pool, request: SubsetRequest) -> Choice:
        if request.target is None:
            target = None
        else:
            target = pool.prepared(request.target)
        objective = MatchingObjective(pool, target, request.constraints.scores)
        if request.rtol is None:
            search = _match
        else:
            search = _match_within_tolerance
        indices = search(pool, objective, request)
        chosen = objective.scaled(pool.take(indices))
        weights = _weights(chosen, objective.vector) * pool.rows.count / len(indices)
        return Choice(indices, weights, _cosine(chosen.sum(0), objective.vector))


def _match_within_tolerance(
    pool: Pool, objective: MatchingObjective, request: SubsetRequest
) -> Tensor:
    """The error is the sine of the angle between the two sums."""
    assert request.rtol is not None
    most = request.size or pool.rows.count
    if request.classes:
        floors = request.classes.floors
    else:
        floors = []
    size = min(max(len(request.given) + sum(floors), 1), most)
    best = (math.inf, request.given)
    while True:
        indices = _match(pool, objective, replace(request, size=size))
        cosine = _cosine(objective.scaled(pool.take(indices)).sum(0), objective.vector)
        error = math.sqrt(max(1 - max(float(pool.agreed(torch.tensor(cosine))), 0) ** 2, 0))
        best = min(best, (error, indices), key=lambda each: each[0])
        if error <= request.rtol or size == most:
            break
        size = min(math.ceil(_GROWTH * size), most)
    if best[0] > request.rtol and request.size is None:
        warn(f"No subset matches within rtol={request.rtol:g}. The best is off by {best[0]:.3g}.")
    return best[1]


def _match(pool: Pool, objective: MatchingObjective, request: SubsetRequest) -> Tensor:
    """The given rows, then each quota's, spread over as few blocks as hold them."""
    constraints = request.constraints
    quotas = quotas_for(pool, request)
    plans = [_plan(pool, request, quota) for quota in quotas]
    total = sum(likely for _, _, likely in plans)
    spare = max(_CANDIDATES_EACH, _LEAST_CANDIDATES / max(total, 1))
    blocks = [list[Part]() for _ in range(math.ceil(total / _BLOCK))]
    turn = 0
    for quota, (members, most, likely) in zip(quotas, plans, strict=True):
        if not likely:
            continue
        count = math.ceil(spare * likely)
        shares = min(len(blocks), likely)
        candidates = pool.agreed(objective.shortlist(members, likely, count))
        for share in range(shares):
            own = candidates[share::shares]
            budget = quota.budget / shares
            rows = min(len(range(share, most, shares)), len(own))
            blocks[turn % len(blocks)].append(Part(own, rows, constraints.cost(own), budget))
            turn += 1
    chosen = [request.given]
    for parts in filter(None, blocks):
        chosen.append(pool.agreed(Block(pool, objective, parts, torch.cat(chosen)).refined()))
    return torch.cat(chosen)


def _plan(pool: Pool, request: SubsetRequest, quota: Quota) -> tuple[Tensor, int, int]:
    """The members that it can afford, and how many it may take and is likely to."""
    if quota.members is None:
        members = torch.arange(pool.rows.count)
    else:
        members = quota.members
    members = members[~torch.isin(members, request.given)]
    costs = request.constraints.cost(members)
    members = members[costs <= quota.budget]
    costs = costs[costs <= quota.budget]
    most = min(len(members), len(members) if quota.size is None else quota.size - len(quota.given))
    if not most:
        return members, 0, 0
    return members, most, int(min(most, max(quota.budget / max(float(costs.mean()), 1e-30), 1)))


def _cosine(left: Tensor, right: Tensor) -> float:
    return float(
        torch.nn.functional.cosine_similarity(left.cpu().double(), right.cpu().double(), 0, 1e-30)
    )


def _weights(rows: Tensor, direction: Tensor) -> Tensor:
    """Weights of mean 1, none negative, under which the rows' sum is closer to ``direction``."""
    rows = rows.cpu()
    direction = torch.nn.functional.normalize(direction.cpu(), dim=0)
    equal = torch.ones(len(rows))
    summed = rows.sum(0)
    if not float(summed @ direction) > 0:
        return equal
    wanted = direction * (summed @ summed) / (summed @ direction)
    ridge = _RIDGE * squared_norms(rows).mean()
    top = equal
    for _ in range(8):
        top = rows @ (torch.nn.functional.normalize(top, dim=0) @ rows)
    step = 1 / (1.5 * top.norm() + ridge)
    weights = ahead = equal
    for count in range(_WEIGHT_STEPS):
        slope = rows @ (ahead @ rows - wanted) + ridge * (ahead - 1)
        weights, last = (ahead - step * slope).clamp_min(0), weights
        ahead = weights + count / (count + 3) * (weights - last)
    is_closer = _cosine(weights @ rows, direction) > _cosine(summed, direction)
    if is_closer:
        return weights / weights.mean()
    return equal
