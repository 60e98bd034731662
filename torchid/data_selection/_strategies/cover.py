"""The default selection: pivot in a kernel's feature space, then refine by swaps."""

import torch
from torch import Tensor
from torch.nn import functional

from .._pool.geometry import median_squared_distance, split_into_cells
from .candidate_sampling import Candidates
from .constraints import Constraints
from .kernel_pivots import Terms, kernel_pivots
from .swaps import refine

_CELL = 500
# Swaps compare all pairs within a region of up to twice this many points.
_REGION = 8192


def cover(
    found: Candidates,
    size: int | None,
    rtol: float | None,
    given: int,
    constraints: Constraints,
    generator: torch.Generator,
) -> Tensor:
    """Positions of candidates that stand for them all. The first ``given`` are chosen already."""
    points = found.points.sub_(found.points.mean(0))
    cells = split_into_cells(points, _CELL, generator)
    costs, scores = constraints.cost(found.indices), constraints.score(found.indices)
    terms = Terms(found.weights, found.appeal, costs, constraints.budget)
    chosen = kernel_pivots(points, cells, median_squared_distance(points), size, rtol, given, terms)
    if rtol is not None:
        return chosen  # Swaps would void the bound.
    directions = _directions(points)
    for region in split_into_cells(points, _REGION, generator):
        members = region.cpu().sort().values
        slots = torch.isin(chosen, members).nonzero()[:, 0]
        local, fixed = torch.searchsorted(members, chosen[slots]), int((slots < given).sum())
        own = directions if len(members) == len(points) else directions[members]
        virtues = torch.stack([scores[members].double(), -costs[members]])
        shares = found.weights[members], found.unseen[members]
        chosen[slots] = members[refine(own, local, fixed, *shares, virtues)]
    return chosen


def _directions(centred: Tensor) -> Tensor:
    """In many dimensions, points near the mean are close to everything; angles are fairer.

    The added coordinate keeps apart points that differ only in their distance from the mean.
    """
    lengths = torch.linalg.vector_norm(centred, dim=1)
    height = 0.5 * (float(lengths.median()) or float(lengths.max()) or 1.0)
    raised = functional.pad(centred, (0, 1), value=height).div_(height)
    return functional.normalize(raised, out=raised)
