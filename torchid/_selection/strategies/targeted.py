"""Rows that are close to a target: its examples take turns, and no near copy is taken."""

import heapq
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._messages import note
from ..._numerics.precision import squared_norms
from ..geometry import nearest, squared_distances
from ..pool import Pool
from .base import Budget, Choice, Constraints, Strategy, SubsetRequest, after
from .candidate_sampling import draw_candidates
from .classes import Classes
from .quotas import reserves_for

# Shares of the pool's bandwidth, as squared distances. Relevance falls by e over the first.
_SOFTNESS = 0.1
_NEAR_COPY = 0.05
_UNRELATED = 0.75
_TARGETS = (1024, 4096)


@dataclass(frozen=True)
class Targeted(Strategy):
    """``then`` chooses among twice as many rows as are wanted, all of which serve the target."""

    then: Strategy | None = None
    reads_target = reads_classes = True

    def choose(self, pool: Pool, request: SubsetRequest) -> Choice:
        given = request.given
        constraints = request.constraints
        size = request.size
        targets = _targets(pool, request)
        closeness = pool.per_row(lambda rows: -nearest(pool.centred(rows), targets)[0][:, 0])
        if request.members is not None:
            allowed = closeness[request.members]
            closeness = torch.full_like(closeness, -torch.inf).index_put_(
                (request.members,), allowed
            )
        if request.classes is not None:
            given, constraints = _with_each_class(request.classes, given, closeness, constraints)
        if size == len(given):
            return Choice(given)
        members = _shortlist(pool, targets, closeness, size, given, constraints)
        if request.members is not None:
            members = members[closeness[members].isfinite()]
        members = after(given, members.sort().values)
        turns = _Turns(pool, members, targets, constraints, len(given))
        if self.then is None or size is None:
            return Choice(members[turns.take(size)])
        members = members[turns.take(2 * size)]
        is_related = -closeness[members] < _UNRELATED * pool.bandwidth
        members = pool.agreed(members[is_related | (torch.arange(len(members)) < size)])
        return self.then.choose(pool, replace(request, given=given, members=members, target=None))


def _targets(pool: Pool, request: SubsetRequest) -> Tensor:
    target = request.target
    assert target is not None
    most = min(max(_TARGETS[0], request.size or 0), _TARGETS[1])
    if len(target) > most:
        note(f"The target has {len(target):,} examples, of which {most:,} were drawn to choose by.")
    drawn = pool.sample(torch.arange(len(target)), most)
    return pool.centred(pool.prepared(target[drawn.to(target.device)]))


def _shortlist(
    pool: Pool,
    targets: Tensor,
    closeness: Tensor,
    size: int | None,
    given: Tensor,
    constraints: Constraints,
) -> Tensor:
    """``given``, the closest rows, and each target's own closest, which those may crowd out."""
    likely = constraints.likely_size(None, size, len(given))
    total = pool.rows.count
    count = min(max(8 * likely, 4096), total)
    if constraints.costs is not None:
        closeness = closeness.masked_fill(constraints.costs > constraints.budget, -torch.inf)
    members = after(given, closeness.topk(count).indices)
    if count == total:
        return members
    each = min(max(4 * likely // len(targets), 8), count)
    members = after(members, pool.closest_to_each(targets, each, closeness.isfinite()).unique())
    points = pool.points(members)
    gaps = nearest(points[:: len(points) // 256 + 1], points, 2)[0][:, 1]
    if pool.agreed(gaps.median().cpu() < _NEAR_COPY * pool.bandwidth):
        # Most are near copies, which hide the other rows that are close.
        scaled = (closeness - closeness.max()) / (_SOFTNESS * pool.bandwidth)
        drawn = draw_candidates(pool, None, likely, given, constraints, scaled.clamp_min(-30).exp())
        members = after(members, drawn.indices)
    return members


class _Turns:
    """Each example of the target gets its best row before any gets a second."""

    def __init__(
        self, pool: Pool, members: Tensor, targets: Tensor, constraints: Constraints, given: int
    ) -> None:
        self.points = pool.points(members)
        self.scale = _SOFTNESS * pool.bandwidth
        self.lengths = squared_norms(self.points)
        self.copy_distance = pool.copy_distance
        # (targets, members), in units of the scale.
        self.distances = squared_distances(targets, self.points).contiguous().div_(self.scale)
        self.quality_per_cost = constraints.quality_per_cost(members).log().to(self.lengths)
        self.constraints = constraints
        self.costs = constraints.cost(members)
        self.gaps = torch.full_like(self.lengths, torch.inf)  # To the nearest chosen row.
        self.value = (
            self.quality_per_cost.clone()
        )  # Of quality and novelty; −∞ if it cannot be chosen.
        self.chosen: list[int] = []
        for position in range(given):
            self._add(position)

    def take(self, size: int | None) -> Tensor:
        """Positions among the members, the given ones first."""
        self.budget = Budget(size and size - len(self.chosen), self.constraints.budget)
        self._drop_unaffordable()
        self._first_turn()
        waiting = [(False, 0, 0.0, target) for target in range(len(self.distances))]
        while self._can_buy():
            _, turn, _, target = heapq.heappop(waiting)
            scores = self.value - self.distances[target]
            pick = int(_first_best(scores))
            # A target with nothing related left waits for those that have something.
            is_spent = bool(self.distances[target, pick] > _UNRELATED / _SOFTNESS) or bool(
                self.gaps[pick] <= self.copy_distance
            )
            key = (is_spent, turn, -round(float(scores[pick]), 3), target)
            if waiting and key > waiting[0]:
                heapq.heappush(waiting, key)
                continue
            self._buy(pick)
            heapq.heappush(waiting, (is_spent, turn + 1, *key[2:]))
        return torch.tensor(self.chosen, dtype=torch.int64)

    def _first_turn(self) -> None:
        """Each target's best row. Those that serve the most targets come first."""
        affordable = self.quality_per_cost.masked_fill(self.value == -torch.inf, -torch.inf)
        affordable[self.chosen] = self.quality_per_cost[self.chosen]
        best = torch.cat([_first_best(affordable - part) for part in self.distances.split(64)])
        own = self.distances.gather(1, best[:, None])
        lonely = int((self.distances.amin(1) > _UNRELATED / _SOFTNESS).sum())
        if lonely:
            note(f"{lonely:,} example(s) of the target have no row in the pool that is like them.")
        best = best.unique()
        service = (own - self.distances[:, best]).clamp(max=0).exp().T.contiguous().cpu()
        service *= (own.min() - own).mul(_SOFTNESS).exp().T.cpu()  # Ties go to the closer row.
        served = torch.zeros(len(own))
        gains = [(-float(row.sum()), place) for place, row in enumerate(service)]
        heapq.heapify(gains)
        while gains and self._can_buy():
            place = heapq.heappop(gains)[1]
            gain = float((service[place] - served).clamp_min(0).sum())
            pick = int(best[place])
            if gains and -gain > gains[0][0]:
                heapq.heappush(gains, (-gain, place))
            elif self.value[pick] > -torch.inf and self.gaps[pick] > self.copy_distance:
                self._buy(pick)
                served = served.maximum(service[place])

    def _can_buy(self) -> bool:
        return self.budget.rows > 0 and bool(self.value.max() > -torch.inf)

    def _buy(self, pick: int) -> None:
        self.budget.pay(float(self.costs[pick]))
        self._add(pick)
        self._drop_unaffordable()

    def _drop_unaffordable(self) -> None:
        if self.constraints.costs is not None:
            self.value[(self.costs > self.budget.left).to(self.value.device)] = -torch.inf

    def _add(self, pick: int) -> None:
        self.chosen.append(pick)
        # The allowance for rounding makes an exact copy's gap exactly zero.
        gap = (1 - 1e-5) * (self.lengths + self.lengths[pick]) - 2 * (
            self.points @ self.points[pick]
        )
        self.gaps = self.gaps.minimum(gap.clamp_min(0))
        novelty = (1 - torch.exp(-self.gaps / self.scale)).clamp_min(1e-30)
        self.value = self.value.minimum(self.quality_per_cost + 2 * novelty.log())
        self.value[pick] = -torch.inf


def _first_best(scores: Tensor) -> Tensor:
    """Along the last dimension. Rounding does not break a tie, so every dtype chooses alike."""
    return (scores >= scores.amax(-1, keepdim=True) - 1e-4).int().argmax(-1)


def _with_each_class(
    classes: Classes, given: Tensor, closeness: Tensor, constraints: Constraints
) -> tuple[Tensor, Constraints]:
    """Each class's closest row, of those that leave enough for the other classes."""
    reserves = reserves_for(classes, given, constraints)
    spare = constraints.budget - sum(reserves)
    for members, floor, reserve in zip(classes.members, classes.floors, reserves, strict=True):
        if floor and not torch.isin(given, members).any():
            members = members[constraints.cost(members) <= reserve + spare]
            best = members[closeness[members].argmax(), None]
            given = torch.cat([given, best])
            spare = max(spare + reserve - float(constraints.cost(best)), 0)
    return given, constraints.within(spare)
