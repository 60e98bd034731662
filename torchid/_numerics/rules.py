"""How each step of `stepwise` picks its pivot."""

import torch
from torch import Tensor

from .randomness import draw
from .rows import Rows
from .stepwise import Rule, RuleFor


def greedily(members: Tensor | slice) -> Rule:
    return lambda step, weights: weights.max(1, keepdim=True).indices


def at_random(rows: Rows, rank: int, generator: torch.Generator | None) -> RuleFor:
    """With a chance in proportion to the weight, from one uniform number for each step."""
    shape = (rank, rows.batch, 1)
    shares = 1 - draw(torch.rand, shape, rows.dtype.to_real(), rows.device, generator)

    def rule_for(members: Tensor | slice) -> Rule:
        own = shares[:, members].unbind()
        return lambda step, weights: _at_share(weights, own[step])

    return rule_for


def _at_share(weights: Tensor, share: Tensor) -> Tensor:
    """The first row at which the running sum reaches ``share`` of the whole, which is not zero."""
    sums = weights.cumsum(1)
    wanted = share * sums[:, -1:]
    if weights.is_cpu:
        return torch.searchsorted(sums, wanted)
    # A parallel sum may rise by a rounding at a row of no weight.
    return (weights.sign() * (1 + (sums >= wanted))).max(1, keepdim=True).indices
