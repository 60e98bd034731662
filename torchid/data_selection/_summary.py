"""From chosen positions to a `Subset`: which rows each stands for, and how well."""

from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from .._numerics.memory import to_host
from .._numerics.precision import squared_norms
from .._selection.geometry import CellSearch, kernel, nearest, squared_distances
from .._selection.pool import Pool
from ._subset import Subset

# Past this many multiply-adds, and this many chosen rows, rows are assigned by cells.
_EXACT_WORK = 1 << 40
_EXACT_SIZE = 8192
_DRAWN_AT_ONCE = 3000


def summarise(pool: Pool, indices: Tensor, assignments: Tensor | None = None) -> Subset:
    """Each row is assigned to its nearest chosen one, unless ``assignments`` say otherwise."""
    rows = pool.rows
    if assignments is None:
        distances, owners = _to_nearest(pool, indices)
    else:
        distances, owners = _to_assigned(pool, indices, assignments)
    # A chosen row stands for itself, even beside a chosen copy.
    placed = indices.to(rows.device)[None]
    rows.put(owners, placed, torch.arange(len(indices), device=rows.device)[None])
    rows.put(distances, placed, 0.0)
    counts = torch.bincount(owners[0].cpu(), minlength=len(indices))
    covered = to_host(kernel(distances, pool.bandwidth)).sum()
    sums = rows.total(torch.cat([counts.double(), covered[None]]))
    coverage = float(sums[-1]) / rows.count
    axes = _principal_axes(pool.overview.cpu())
    chosen = [_flattened(pool.points(part), axes) for part in indices.split(_DRAWN_AT_ONCE)]
    return Subset(
        indices=indices,
        weights=sums[:-1].float(),
        coverage=coverage,
        _pool_view=_flattened(pool.overview, axes),
        _chosen_view=torch.cat(chosen),
        assignments=owners[0].cpu(),
        curve=_curve(pool, indices, coverage) if assignments is None else None,
    )


def served_examples(pool: Pool, indices: Tensor, target: Tensor, by_angle: bool) -> Tensor:
    """For each chosen row, the target's nearest example."""
    examples = pool.prepared(target)
    found = []
    for part in indices.split(_DRAWN_AT_ONCE):
        pair = pool.take(part), examples
        points, others = (
            functional.normalize(x).float() if by_angle else pool.centred(x) for x in pair
        )
        found.append(nearest(points, others)[1][:, 0].cpu())
    return torch.cat(found)


def _to_nearest(pool: Pool, indices: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's squared distance to its nearest chosen one, and that one's place."""
    distances = pool.rows.new_per_row()
    owners = pool.rows.new_per_row().long()
    chosen = pool.points(indices)
    is_large = len(chosen) > _EXACT_SIZE and pool.rows.count * chosen.numel() > _EXACT_WORK
    search = CellSearch(chosen, pool.generator) if is_large else partial(nearest, others=chosen)
    del chosen  # The cells hold a copy.
    for span, chunk in pool.own_points():
        gaps, places = search(chunk)
        distances[0, span] = gaps[:, 0]
        owners[0, span] = places[:, 0]
    return distances, owners


def _to_assigned(pool: Pool, indices: Tensor, assignments: Tensor) -> tuple[Tensor, Tensor]:
    distances = pool.rows.new_per_row()
    owners = pool.rows.new_per_row().long()
    owners[0] = assignments
    for span, chunk in pool.own_points():
        distances[0, span] = squared_norms(chunk - pool.points(indices[assignments[span]]))
    return distances, owners


def _curve(pool: Pool, indices: Tensor, coverage: float) -> Tensor:
    """Of every prefix, on the overview's rows, and scaled to end at the pool's coverage."""
    best = torch.zeros_like(pool.overview[:, :1])
    parts = []
    for part in indices.split(256):
        near = kernel(squared_distances(pool.overview, pool.points(part)), pool.bandwidth)
        best = near.maximum(best[:, -1:]).cummax(1).values
        parts.append(best.mean(0).cpu())
    curve = torch.cat(parts)
    return curve * (coverage / curve[-1].clamp_min(1e-30))


def _principal_axes(points: Tensor) -> Tensor:
    """By subspace iteration from a fixed start: a plot must not advance the user's generator."""
    axes = torch.randn(points.shape[1], 2, generator=torch.Generator().manual_seed(0))
    for _ in range(8):
        axes = torch.linalg.qr(points.T @ (points @ axes.to(points))).Q
    return axes


def _flattened(points: Tensor, axes: Tensor) -> Tensor:
    return functional.pad(points.cpu() @ axes, (0, 2 - axes.shape[1]))
