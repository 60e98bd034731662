"""How many of some rows differ from one another."""

import torch
from torch import Tensor

from .geometry import nearest, squared_distances
from .pool import Pool

_BLOCK, _MOST_COUNTED = 512, 4096


def count_distinct(pool: Pool, members: Tensor, enough: int) -> int:
    """Exact up to ``enough``, or a few thousand; past that, scaled up from the rows seen."""
    order = members[torch.from_numpy(pool.random.permutation(len(members)))]
    distinct, seen = pool.overview[:0], 0
    for block in order.split(_BLOCK):
        points, seen = pool.points(block), seen + len(block)
        if len(distinct):
            points = points[nearest(points, distinct)[0][:, 0] > pool.copy_distance]
        if len(points):
            repeats = (squared_distances(points, points) <= pool.copy_distance).tril(-1).any(1)
            distinct = torch.cat([distinct, points[~repeats]])
        if pool.agreed(torch.tensor(len(distinct))) >= min(enough, _MOST_COUNTED):
            break
    return round(int(pool.agreed(torch.tensor(len(distinct)))) * len(members) / seen)
