"""Any strategy, run on each class for that class's quota."""

from dataclasses import dataclass

import torch

from .._pool.pool import Pool
from .base import Choice, Strategy, SubsetRequest, after
from .quotas import quotas_for


@dataclass(frozen=True)
class ByClass(Strategy):
    within: Strategy
    reads_classes = True

    def choose(self, pool: Pool, request: SubsetRequest) -> Choice:
        """Classes are interleaved, so that any first rows stand for the pool too."""
        constraints, parts, unspent = request.constraints, [], 0.0
        quotas = quotas_for(pool, request)
        weight_left = sum(quota.weight for quota in quotas)
        for quota in quotas:
            # What one class leaves unspent is shared among those after it.
            extra = unspent * quota.weight / weight_left
            allowed = constraints.within(quota.budget + extra)
            own = SubsetRequest(quota.size, request.rtol, quota.given, allowed, quota.members)
            is_done = quota.size == len(quota.given)
            parts.append(quota.given if is_done else self.within.choose(pool, own).indices)
            if constraints.costs is not None:
                spent = float(constraints.costs[parts[-1][len(quota.given) :]].sum())
                unspent = max(unspent + quota.budget - spent, 0)
            weight_left -= quota.weight
        ranks = torch.cat([torch.arange(len(part)) / max(len(part), 1) for part in parts])
        return Choice(after(request.given, torch.cat(parts)[ranks.argsort(stable=True)]))
