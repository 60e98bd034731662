"""Rows that are close to a target set, shared fairly among its examples, without near-copies."""

import torch
from torch import Tensor

from ..._numerics.precision import squared_norms
from .._pool.geometry import nearest, squared_distances
from .._pool.pool import Pool
from .constraints import Budget, Constraints

# Relevance falls by e over this share of the pool's bandwidth squared distance.
_SOFTNESS = 0.1
# An example's closest few rows count alike, so that one copy of it does not hide the rest.
_CLOSEST = 5
_COPY = 0.05


def shortlist_size(size: int) -> int:
    return max(8 * size, 4096)


def has_many_copies(pool: Pool, shortlist: Tensor) -> bool:
    """Whether most of the closest rows are near copies, and so hide others."""
    points = pool.points(shortlist)
    gaps = nearest(points[:: len(points) // 256 + 1], points, 2)[0][:, 1]
    return bool(pool.agreed(gaps.median().cpu() < _COPY * pool.bandwidth))


def relevance_of(closeness: Tensor, bandwidth: float) -> Tensor:
    return ((closeness - closeness.max()) / (_SOFTNESS * bandwidth)).clamp_min(-30).exp()


def serve_targets(
    points: Tensor,
    targets: Tensor,
    bandwidth: float,
    size: int | None,
    given: int,
    constraints: Constraints,
    rows: Tensor,
) -> Tensor:
    """Greedily by relevance × novelty. The first ``given`` points are chosen already.

    A target example counts for less the more chosen rows serve it already.
    """
    scale = _SOFTNESS * bandwidth
    distances = squared_distances(points, targets) / scale
    near = distances.topk(min(_CLOSEST, len(points)), dim=0, largest=False).values[-1]
    relevance = (near - distances).clamp(-60, 0).exp().contiguous()
    lengths = squared_norms(points)
    load, gaps = torch.ones_like(near), torch.full_like(lengths, torch.inf)
    merit, costs = constraints.merit(rows).log().to(lengths), constraints.cost(rows)
    budget, chosen = Budget(size and size - given, constraints.budget), list[int]()
    while len(chosen) < given or budget.rows:
        if len(chosen) >= given and constraints.costs is not None:
            merit[costs > budget.left] = -torch.inf
        if merit.max() == -torch.inf:
            break
        novelty = (1 - torch.exp(-gaps / scale)).clamp_min(1e-30)
        scores = (relevance @ (1 / load)).log() + 2 * novelty.log() + merit
        pick = len(chosen) if len(chosen) < given else int(scores.argmax())
        if len(chosen) >= given:
            budget.pay(float(costs[pick]))
        chosen.append(pick)
        merit[pick] = -torch.inf
        load += relevance[pick] / relevance[pick].sum()
        # The allowance for rounding makes an exact copy's gap exactly zero.
        gap = (1 - 1e-5) * (lengths + lengths[pick]) - 2 * (points @ points[pick])
        gaps = gaps.minimum(gap.clamp_min(0))
    return torch.tensor(chosen)
