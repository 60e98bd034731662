"""Sizes, scores and costs as users give them, checked."""

from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor


def as_size(size: Any, count: int) -> Any:
    """A float up to 1 is a share of the rows. Anything else is left for the usual checks."""
    if not isinstance(size, Real) or isinstance(size, Integral):
        return size
    if not 0 < float(size) <= 1:
        raise TypeError(f"size must be an integer, or a fraction above 0 and up to 1, got {size}.")
    return max(1, round(float(size) * count))


def as_numbers(values: Any, name: str, count: int) -> Tensor:
    """One finite number for each row, in float64 on the CPU."""
    try:
        if isinstance(values, Tensor):
            amounts = values.detach().cpu().double()
        else:
            plain = values if hasattr(values, "__array__") else list(values)
            amounts = torch.from_numpy(np.array(plain, dtype=np.float64))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold one number for each row ({error}).") from None
    if amounts.shape != (count,):
        raise ValueError(
            f"{name} has shape {tuple(amounts.shape)} for {count} rows. Give one for each."
        )
    for row in (~amounts.isfinite()).nonzero()[:1, 0].tolist():
        raise ValueError(f"{name}[{row}] is {float(amounts[row])}. Make each a finite number.")
    return amounts


def as_costs(values: Any, count: int) -> Tensor:
    costs = as_numbers(values, "costs", count)
    for row in (costs < 0).nonzero()[:1, 0].tolist():
        raise ValueError(f"costs[{row}] is {float(costs[row])}. Make each not negative.")
    return costs


def as_factors(scores: Tensor) -> Tensor:
    """Scores that can multiply a gain. With a negative one, ratios mean nothing: ranks serve."""
    if not (scores < 0).any():
        return scores
    _, places, counts = scores.unique(return_inverse=True, return_counts=True)
    return (counts.cumsum(0) - counts / 2).double()[places] / len(scores)
