"""Parts of a pool that lie far apart. Each is judged by itself, since scores differ among them."""

import torch
from torch import Tensor

from ..._numerics.precision import squared_norms
from .._pool.cells import k_means
from .._pool.geometry import nearest

_LEAST_ROWS, _MOST_SPLITS = 100, 4
# The squared distance between two parts' centres, over that of a row from its own centre.
_APART = 0.6


def task_centres(points: Tensor, generator: torch.Generator, splits: int = _MOST_SPLITS) -> Tensor:
    """(tasks, d), by halving for as long as the halves lie apart."""
    if splits and len(points) >= 2 * _LEAST_ROWS:
        order = torch.randperm(len(points), generator=generator)[:2048].to(points.device)
        centres = k_means(points[order], 2)
        gaps, sides = (each[:, 0] for each in nearest(points, centres))
        is_apart = (
            len(centres) == 2 and squared_norms(centres[0] - centres[1]) > _APART * gaps.mean()
        )
        if is_apart and _LEAST_ROWS <= int(sides.sum()) <= len(points) - _LEAST_ROWS:
            halves = (points[sides == side] for side in (0, 1))
            return torch.cat([task_centres(half, generator, splits - 1) for half in halves])
    return points.mean(0, keepdim=True)
