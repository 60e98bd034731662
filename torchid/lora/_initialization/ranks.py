"""Share a parameter budget among layers by their error curves, and name layers to PEFT."""

import heapq
from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Literal

from torch import Tensor

from ..._ops.inputs import check_stopping_rule
from ..._selectors.base import check_count
from .._layers.layer import Layer
from .._layers.modes import Mode

# Under a budget a layer may take this many times the rank of an even split.
_BUDGET_HEADROOM = 4


def parameter_count(layers: Iterable[Layer], mode: Mode, rank: int | None = None) -> int:
    """At one rank for all, or at each layer's own."""
    return sum(mode.parameter_count(layer.shape, rank or layer.rank) for layer in layers)


@dataclass(frozen=True)
class RankRule:
    """Each layer's own rank, unless there is a ``budget`` of parameters or a tolerance."""

    budget: int | Literal["same"] | None
    rtol: float | None
    max_rank: int | None

    def __post_init__(self) -> None:
        if self.budget is not None and self.rtol is not None:
            raise ValueError("budget and rtol each set the ranks. Give one of them.")
        if self.rtol is not None or self.max_rank is not None:
            check_stopping_rule(self.max_rank, self.rtol, "max_rank")

    @property
    def resizes(self) -> bool:
        return any(each is not None for each in (self.budget, self.rtol, self.max_rank))

    def total(self, layers: list[Layer], mode: Mode) -> int | None:
        """The parameters to share, if any are."""
        if not (layers and self.resizes) or self.rtol is not None:
            return None
        if self.budget is None or self.budget == "same":
            return parameter_count(layers, mode)
        check_count("budget", self.budget, least=parameter_count(layers, mode, 1))
        return int(self.budget)

    def most(self, layers: list[Layer], mode: Mode) -> dict[Layer, int]:
        """The largest rank that each layer may get."""
        if self.rtol is not None:
            return {x: min(self.max_rank or min(x.shape), *x.shape) for x in layers}
        total = self.total(layers, mode)
        if total is None:
            return {x: min(x.rank, *x.shape) for x in layers}
        ranks = range(1, max(min(x.shape) for x in layers))
        even = 1 + bisect_left(ranks, total, key=partial(parameter_count, layers, mode))
        return {x: min(self.max_rank or _BUDGET_HEADROOM * even, *x.shape) for x in layers}


def share_budget(curves: dict[Layer, Tensor], budget: int, mode: Mode) -> dict[Layer, int]:
    """Each layer gets rank 1; each further pivot goes where it removes the largest share of
    a layer's squared error for the parameters that it costs."""
    layers = list(curves)
    ranks = dict.fromkeys(layers, 1)
    # A pivot's own drop is noisy under random pivoting; the sorted drops are not.
    drops = [
        (-curves[layer].float().square().diff()).sort(descending=True).values.tolist()
        for layer in layers
    ]
    offers: list[tuple[float, int, int]] = []

    def offer(position: int) -> None:
        layer = layers[position]
        rank = ranks[layers[position]]
        if rank <= len(drops[position]):
            cost = parameter_count([layer], mode, rank + 1) - parameter_count([layer], mode, rank)
            heapq.heappush(offers, (-drops[position][rank - 1] / cost, position, cost))

    left = budget - parameter_count(layers, mode, 1)
    for position in range(len(layers)):
        offer(position)
    while offers:
        _, position, cost = heapq.heappop(offers)
        if cost <= left:
            left -= cost
            ranks[layers[position]] += 1
            offer(position)
    return ranks
