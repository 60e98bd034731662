"""The protocol that every way of choosing rows follows, and the request that it gets."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ..pool import Pool
from .classes import Classes

# A score or cost of zero counts as this share of the largest, so that ratios stay finite.
_LEAST = 1e-9
# The worth of all interpolated rows beside the skeleton's, and of one near a target beside one.
_UNSEEN = 0.05
_UNSEEN_NEAR_TARGET = 0.3


@dataclass(frozen=True)
class Constraints:
    """For every row of every process. None is 1 throughout."""

    scores: Tensor | None = None
    costs: Tensor | None = None
    budget: float = math.inf

    def score(self, rows: Tensor) -> Tensor:
        if self.scores is None:
            return torch.ones(len(rows))
        return self._relative[0][rows]

    def cost(self, rows: Tensor) -> Tensor:
        if self.costs is None:
            return torch.ones(len(rows), dtype=torch.float64)
        return self.costs[rows]

    def quality_per_cost(self, rows: Tensor) -> Tensor:
        if self.costs is None:
            return self.score(rows)
        return self.score(rows) / self._relative[1][rows]

    def within(self, budget: float) -> "Constraints":
        constraints = replace(self, budget=budget)
        vars(constraints)["_relative"] = self._relative
        return constraints

    def preferring(self, seen: Tensor, size: int | None, target: Tensor | None) -> "Constraints":
        """Rows that the model has seen are what they seem, where interpolated ones may not be."""
        if target is not None:
            factor = _UNSEEN_NEAR_TARGET
        elif self.scores is None and size is not None and 2 * size <= seen.sum():
            factor = _UNSEEN * float(seen.float().mean())
        else:
            return self
        factors = torch.where(seen, 1.0, factor).double()
        return replace(self, scores=factors if self.scores is None else factors * self.scores)

    def likely_size(self, members: Tensor | None, size: int | None, given: int) -> int:
        """Enough rows for the budget, given that cheaper ones are preferred."""
        if self.costs is None:
            return size or 0
        if members is None:
            costs = self.costs
        else:
            costs = self.costs[members]
        cheap = float(costs.kthvalue(len(costs) // 8 + 1).values)
        if cheap:
            affordable = given + math.ceil(self.budget / cheap)
        else:
            affordable = len(costs)
        return max(min(affordable, len(costs), size or len(costs)), given, 1)

    @cached_property
    def _relative(self) -> list[Tensor]:
        values = (torch.ones(1) if each is None else each for each in (self.scores, self.costs))
        return [(each / (each.max() or 1)).clamp_min(_LEAST).float() for each in values]


class Budget:
    """What is left to spend, in rows and in cost."""

    def __init__(self, size: int | None, budget: float) -> None:
        if size is None:
            self.rows = math.inf
        else:
            self.rows = size
        self.left = budget

    def pay(self, cost: float) -> bool:
        if self.rows < 1 or cost > self.left:
            return False
        self.rows = self.rows - 1
        self.left = self.left - cost
        return True


@dataclass(frozen=True)
class SubsetRequest:
    """What to choose. ``size``, ``rtol`` or the constraints' budget says when to stop."""

    size: int | None  # Counts the given rows too.
    rtol: float | None
    given: Tensor  # Rows already chosen, which come first.
    constraints: Constraints
    members: Tensor | None = None  # The rows to choose among; None is all.
    classes: Classes | None = None
    target: Tensor | None = None
    share: float = 1.0  # Of the whole subset, where this is one class's part of it.


class Choice(NamedTuple):
    indices: Tensor
    weights: Tensor | None = None  # By default, how many rows are nearest to each.
    match: float | None = None


class Strategy(ABC):
    """A way of choosing rows of a pool. Instances are immutable and hold only options.

    One that does not read the request's classes or target is wrapped in one that does.
    """

    reads_classes: ClassVar[bool] = False
    reads_target: ClassVar[bool] = False
    reads_constraints: ClassVar[bool] = True

    @property
    def streams(self) -> bool:
        """Whether it can choose from a pool that stays on disk."""
        return True

    @abstractmethod
    def choose(self, pool: Pool, request: SubsetRequest) -> Choice: ...


def after(first: Tensor, others: Tensor) -> Tensor:
    return torch.cat([first, others[~torch.isin(others, first)]])
