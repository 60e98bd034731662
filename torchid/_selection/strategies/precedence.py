"""Which rows come first: one answer to each prompt, then further ones, and never flagged rows."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .base import SubsetRequest, after

_FIRST = 0
_FURTHER = 1
_FLAGGED = 2


@dataclass(frozen=True)
class Precedence:
    """For every row of every process."""

    scores: Tensor  # The audit's.
    is_flagged: Tensor
    prompts: Tensor | None = None  # Equal for the answers to one prompt.

    def narrowed(self, request: SubsetRequest) -> SubsetRequest:
        """A later tier is drawn on only once every row of the earlier ones is chosen."""
        tiers = self._tiers(request)
        constraints = request.constraints
        size = request.size
        if not tiers.any():
            return request
        if constraints.costs is not None:
            costs = constraints.costs.index_fill(0, request.given, 0)[tiers == _FIRST]
            has_room = float(costs.sum()) < constraints.budget and (size or len(tiers)) > len(costs)
            if has_room:
                last = _FURTHER
            else:
                last = _FIRST
        elif request.rtol is not None or size is None:
            tiers = (tiers == _FLAGGED).long()
            last = _FIRST
        else:
            last = min(int(tiers.kthvalue(size).values), _FURTHER)
        if not (tiers == last).any():
            last = _FIRST
        members = (tiers <= last).nonzero()[:, 0]
        given = after(request.given, (tiers < last).nonzero()[:, 0])
        if constraints.costs is not None:
            spent = float(constraints.costs[given[len(request.given) :]].sum())
            constraints = constraints.within(constraints.budget - spent)
        classes = request.classes
        if classes is not None:
            is_member = torch.zeros(len(tiers), dtype=torch.bool).index_fill_(0, members, True)
            weights = classes.weights or [len(each) for each in classes.members]
            kept = [each[is_member[each]] for each in classes.members]
            classes = replace(classes, members=kept, weights=weights)
        size = size and min(size, len(members))
        return replace(
            request,
            size=size,
            given=given,
            constraints=constraints,
            members=members,
            classes=classes,
        )

    def _tiers(self, request: SubsetRequest) -> Tensor:
        """Rows that are chosen already come first, and so does a row of each class."""
        count = len(self.scores)
        given = request.given
        if request.constraints.scores is None:
            own = self.scores
        else:
            own = request.constraints.scores
        merit = (own / own.max().clamp_min(1e-30)).double()
        merit[self.is_flagged] -= 2  # Below every row that is not flagged.
        merit = merit.index_fill(0, given, 2)
        tiers = torch.full((count,), _FIRST)
        if self.prompts is not None:
            order = merit.argsort(descending=True, stable=True)
            prompts = self.prompts.unique(return_inverse=True)[1]
            best = torch.full((count,), count).scatter_reduce_(
                0, prompts[order], torch.arange(count), "amin"
            )
            tiers = torch.full((count,), _FURTHER).index_fill_(0, order[best[best < count]], _FIRST)
        tiers = tiers.masked_fill(self.is_flagged, _FLAGGED).index_fill(0, given, _FIRST)
        for members in request.classes.members if request.classes else ():
            if tiers[members].min() > _FIRST:
                tiers[members[merit[members].argmax()]] = _FIRST
        return tiers
