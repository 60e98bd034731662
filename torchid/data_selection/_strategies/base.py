"""The protocol that every way of choosing rows follows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from .._pool.pool import Pool
from .constraints import Constraints
from .labels import Classes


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
