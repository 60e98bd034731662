"""Routes from a checked request to indices: for the pool, for each class, or for a target."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..._numerics.rows import TensorRows
from ..._selectors import Request, Selector
from .._pool.pool import Pool
from .candidate_sampling import Candidates, draw_candidates
from .constraints import Constraints
from .cover import cover
from .labels import Classes, apportion
from .targeted import has_many_copies, relevance_of, serve_targets, shortlist_size

_MOST_TARGETS = 1024


@dataclass(frozen=True)
class Chooser:
    pool: Pool
    selector: Selector | None
    rtol: float | None
    constraints: Constraints

    def among(self, members: Tensor | None, size: int | None, given: Tensor) -> Tensor:
        """``given``, then more of the members; None stands for the whole pool."""
        if size == len(given):
            return given
        if self.selector is not None:
            return self._by_selector(self.selector, members, size, given)
        pool, constraints = self.pool, self.constraints
        if constraints.costs is not None:
            members = _affordable(members, constraints, given)
            if not len(members):
                return given
        if self.rtol is not None:
            pool.check_fits(members, "the default method with rtol=")
            indices = after(given, pool.sample(members, None))
            ones = torch.ones(len(indices))
            found = Candidates(
                indices, pool.points(indices), ones, ones, constraints.merit(indices)
            )
        elif (
            size == (pool.rows.count if members is None else len(members))
            and constraints.costs is None
        ):
            return after(given, pool.sample(members, None))
        else:
            likely = constraints.likely_size(members, size, len(given))
            found = draw_candidates(pool, members, likely, given, constraints)
        chosen = cover(found, size, self.rtol, len(given), constraints, pool.generator)
        return pool.agreed(found.indices[chosen])

    def _by_selector(
        self, selector: Selector, members: Tensor | None, size: int | None, given: Tensor
    ) -> Tensor:
        pool, rows, initial = self.pool, self.pool.rows, given
        if members is not None:
            pool.check_fits(members, "this method with labels=")
            members = after(given, members)
            rows, initial = TensorRows(pool.take(members)[None]), torch.arange(len(given))
        start = initial.to(rows.device)[None] if len(given) else None
        request = Request(size, self.rtol, start, rows.own_generator(pool.generator))
        found = selector.select(rows, request).indices[0].cpu()
        return found if members is None else members[found]

    def by_class(self, classes: Classes, size: int | None, given: Tensor) -> Tensor:
        """Interleaved, so that any first rows stand for the pool too."""
        owned = [given[torch.isin(given, members)] for members in classes.members]
        shares: list[Any] = [None] * len(owned)
        if size is not None:
            shares = apportion(classes, list(map(len, owned)), size)
        constraints, parts = self.constraints, []
        reserves = reserves_for(classes, given, constraints)
        spare, rows_left = constraints.budget - sum(reserves), self.pool.rows.count
        for members, share, own, reserve in zip(
            classes.members, shares, owned, reserves, strict=True
        ):
            # What one class leaves unspent goes to those after it.
            allowance = spare * len(members) / rows_left
            chooser = replace(self, constraints=constraints.within(reserve + allowance))
            parts.append(chooser.among(members, share, own))
            if constraints.costs is not None:
                spare = max(
                    spare + reserve - float(constraints.costs[parts[-1][len(own) :]].sum()), 0
                )
            rows_left -= len(members)
        ranks = torch.cat([torch.arange(len(part)) / max(len(part), 1) for part in parts])
        return after(given, torch.cat(parts)[ranks.argsort(stable=True)])

    def for_target(
        self, target: Tensor, size: int | None, given: Tensor, classes: Classes | None
    ) -> Tensor:
        pool, rows, constraints = self.pool, self.pool.rows, self.constraints
        target = target[pool.sample(torch.arange(len(target)), _MOST_TARGETS).to(target.device)]
        targets = pool.centred(pool.prepared(target))
        closeness = pool.closeness(targets)
        if classes is not None:
            given, constraints = _with_each_class(classes, given, closeness, constraints)
        likely = constraints.likely_size(None, size, len(given))
        # Another selector knows nothing of the target, so it gets only the closest rows.
        count = shortlist_size(likely) if self.selector is None else 2 * likely
        if constraints.costs is not None:
            closeness = closeness.masked_fill(constraints.costs > constraints.budget, -torch.inf)
        members = after(given, closeness.topk(min(count, rows.count)).indices)
        if self.selector is not None:
            return self.among(members, size, given)
        if count < rows.count and has_many_copies(pool, members):
            relevance = relevance_of(closeness, pool.bandwidth)
            members = after(
                members, draw_candidates(pool, None, likely, given, constraints, relevance).indices
            )
        chosen = serve_targets(
            pool.points(members), targets, pool.bandwidth, size, len(given), constraints, members
        )
        return members[chosen]


def after(first: Tensor, others: Tensor) -> Tensor:
    return torch.cat([first, others[~torch.isin(others, first)]])


def reserves_for(classes: Classes, given: Tensor, constraints: Constraints) -> list[float]:
    """What each class needs for the one row that it must have."""
    if constraints.costs is None:
        return [0.0] * len(classes.members)
    return [
        float(constraints.costs[members].min())
        if floor and not torch.isin(given, members).any()
        else 0.0
        for members, floor in zip(classes.members, classes.floors, strict=True)
    ]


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
            given, spare = (
                torch.cat([given, best]),
                max(spare + reserve - float(constraints.cost(best)), 0),
            )
    return given, constraints.within(spare)


def _affordable(members: Tensor | None, constraints: Constraints, given: Tensor) -> Tensor:
    assert constraints.costs is not None
    members = torch.arange(len(constraints.costs)) if members is None else members
    return members[(constraints.costs[members] <= constraints.budget) | torch.isin(members, given)]
