"""Distances and neighbours of a set of points in memory, never all pairs at once."""

import math

import torch
from torch import Tensor

from ..._numerics.largest import largest_keys
from ..._numerics.precision import squared_norms
from ..._numerics.products import inner_products

_BLOCK_ENTRIES = 1 << 22


def squared_distances(left: Tensor, right: Tensor) -> Tensor:
    products = inner_products(left[None], right[None])[0]
    products = products.mul_(-2).add_(squared_norms(right)).add_(squared_norms(left)[:, None])
    return products.clamp_min_(0)


def kernel(squared: Tensor, bandwidth: float) -> Tensor:
    return torch.exp(squared * (-2 / bandwidth))


def nearest(points: Tensor, others: Tensor, count: int = 1) -> tuple[Tensor, Tensor]:
    """Squared distances to the ``count`` nearest ``others``, ascending, and their positions."""
    halves = squared_norms(others) / 2
    shape = (len(points), count)
    values, places = points.new_empty(shape), points.new_empty(shape, dtype=torch.int64)
    step = max(256, _BLOCK_ENTRIES // len(others))
    for start in range(0, len(points), step):
        span = slice(start, start + step)
        scores = inner_products(points[None, span], others[None])[0].sub_(halves)
        values[span], places[span] = largest_keys(scores, count)
    return values.mul_(-2).add_(squared_norms(points)[:, None]).clamp_min_(0), places


def median_squared_distance(points: Tensor) -> float:
    """The median over pairs of distinct points, among at most 512 evenly spaced ones."""
    sample = points[:: math.ceil(len(points) / 512)]
    distances = squared_distances(sample, sample)
    noise = 1e-5 * squared_norms(sample)
    distinct = distances[distances > noise + noise[:, None]]
    if len(distinct):
        return float(distinct.median())
    return float(squared_norms(points - points[0]).max()) or 1.0
