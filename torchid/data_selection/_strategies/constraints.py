"""What rows are worth and cost, and how much may be spent on them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

# A score or cost of zero counts as this share of the largest, so that ratios stay finite.
_LEAST = 1e-9
# The worth of all interpolated rows beside the skeleton's, and of one near a target beside one.
_UNSEEN, _UNSEEN_NEAR_TARGET = 0.05, 0.3


@dataclass(frozen=True)
class Constraints:
    """For every row of every process. None is 1 throughout."""

    scores: Tensor | None = None
    costs: Tensor | None = None
    budget: float = math.inf

    def score(self, rows: Tensor) -> Tensor:
        return torch.ones(len(rows)) if self.scores is None else self._relative[0][rows]

    def cost(self, rows: Tensor) -> Tensor:
        return (
            torch.ones(len(rows), dtype=torch.float64) if self.costs is None else self.costs[rows]
        )

    def quality_per_cost(self, rows: Tensor) -> Tensor:
        return (
            self.score(rows) if self.costs is None else self.score(rows) / self._relative[1][rows]
        )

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
        costs = self.costs if members is None else self.costs[members]
        cheap = float(costs.kthvalue(len(costs) // 8 + 1).values)
        affordable = given + math.ceil(self.budget / cheap) if cheap else len(costs)
        return max(min(affordable, len(costs), size or len(costs)), given, 1)

    @cached_property
    def _relative(self) -> list[Tensor]:
        values = (torch.ones(1) if each is None else each for each in (self.scores, self.costs))
        return [(each / (each.max() or 1)).clamp_min(_LEAST).float() for each in values]


class Budget:
    """What is left to spend, in rows and in cost."""

    def __init__(self, size: int | None, budget: float) -> None:
        self.rows, self.left = math.inf if size is None else size, budget

    def pay(self, cost: float) -> bool:
        if self.rows < 1 or cost > self.left:
            return False
        self.rows, self.left = self.rows - 1, self.left - cost
        return True
