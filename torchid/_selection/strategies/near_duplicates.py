"""Among drawn rows, merge the near copies and mark the isolated."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._numerics.panel import pivot_and_filter
from ..._numerics.precision import squared_norms
from ..._numerics.products import add_rows_at
from ..geometry import nearest, split_into_cells, squared_distances
from ..pool import Pool

_REGION = 2048
_BLOCK = 256
_SPARSEST = 32
# Squared radii within which rows are copies, over the squared spread; the first that fits is used.
_RADII = (0.05, 0.01, 0.001, 2e-5)
# Copies lie this many times closer, squared, than distinct rows do. Without that gap the points
# are a continuum, and merging would only blur it.
_GAP = 5.0
_KERNEL_WIDTH = 20.0
_FILTER = 0.1
# A row is isolated if its neighbour is this far, over the spread and over the usual neighbour.
_FAR = 0.5
_UNUSUAL = 2.0


@dataclass(frozen=True)
class Merged:
    kept: Tensor  # Ascending positions among the points.
    masses: Tensor
    drawn: Tensor  # How many points each merges.
    isolated: Tensor


def merge_near_duplicates(
    points: Tensor, masses: Tensor, size: int, given: int, quality_per_cost: Tensor, pool: Pool
) -> Merged:
    """At least ``size`` points are kept, the first ``given`` among them."""
    count = len(points)
    regions = [part.cpu() for part in split_into_cells(points, _REGION, pool.generator)]
    gaps = torch.empty(count)
    for region in regions:
        gaps[region] = _to_neighbour(points[region], points[region])
    order = gaps.argsort()
    usual = gaps[order][(masses[order].cumsum(0) >= masses.sum() / 2).int().argmax()]
    # Where nearly all points are copies of one, only the sparsest show the pool's true extent.
    spread, extent = (_squared_spread(part) for part in (points, points[order[-_SPARSEST:]]))
    radii = [share * spread for share in _RADII]
    if extent > 4 * spread:
        radii.insert(0, _RADII[0] * extent)
    bar = max(_FAR * max(spread, extent), _UNUSUAL * float(usual))
    if len(regions) > 1 and len(doubtful := (gaps > bar).nonzero()[:, 0]):
        gaps[doubtful] = _to_neighbour(points[doubtful], points)
    isolated = gaps > bar

    for radius in radii:
        owners = torch.arange(count)
        distances = torch.zeros(count)
        for region in regions:
            if len(close := region[gaps[region] <= radius]):
                leaders, distances[close] = _merge(points[close], radius, pool.generator)
                owners[close] = close[leaders]
        if len(regions) > 1:
            owners = _joined_across_regions(points, owners, radius, pool.generator)
        kept, owners = owners.unique(return_inverse=True)
        if radius == radii[-1] or len(kept) == count:
            break
        if (~isolated[kept]).sum() >= size and _has_gap(points, kept, owners, distances):
            break
    kept, owners = _best_of_each(points, owners, quality_per_cost, given, size)
    return Merged(
        kept, torch.bincount(owners, masses).float(), torch.bincount(owners).float(), isolated[kept]
    )


def _squared_spread(points: Tensor) -> float:
    sample = points[:: math.ceil(len(points) / 512)]
    return float(squared_distances(sample, sample).median())


def _to_neighbour(points: Tensor, among: Tensor) -> Tensor:
    """``among`` holds the points themselves."""
    return nearest(points, among, min(2, len(among)))[0][:, -1].cpu()


def _merge(points: Tensor, radius: float, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """For each point, a leader within ``radius``, and how far. Blocks pass RBRP's filter."""
    points = points - points.mean(0)
    owners = torch.arange(len(points))
    distances = torch.full((len(points),), torch.inf)
    waiting = torch.randperm(len(points), generator=generator)
    while len(waiting):
        block = points[waiting[:_BLOCK]]
        squared = squared_distances(block, block).fill_diagonal_(0).cpu().double()
        gram = torch.exp(-squared / max(_KERNEL_WIDTH * radius, 1e-30))
        leaders = waiting[pivot_and_filter(gram[None], _FILTER, len(block))[0]]
        found, places = (part[:, 0].cpu() for part in nearest(points[waiting], points[leaders]))
        owners[waiting] = leaders[places]
        distances[waiting] = found
        owners[leaders] = leaders
        distances[leaders] = 0.0
        waiting = waiting[distances[waiting] > radius]
    return owners, distances


def _joined_across_regions(
    points: Tensor, owners: Tensor, radius: float, generator: torch.Generator
) -> Tensor:
    """A large group of copies spans regions, and has a leader in each."""
    leaders, counts = owners.unique(return_counts=True)
    largest = counts.topk(min(_REGION, int((counts > 1).sum()))).indices
    if not len(heavy := leaders[largest]):
        return owners
    joined = torch.arange(len(points)).index_put_(
        (heavy,), heavy[_merge(points[heavy], radius, generator)[0]]
    )
    return joined[owners]


def _has_gap(points: Tensor, kept: Tensor, owners: Tensor, distances: Tensor) -> bool:
    """Judged at the leaders of evenly spaced merged points."""
    merged = (kept[owners] != torch.arange(len(owners))).nonzero()[:, 0]
    merged = merged[:: math.ceil(len(merged) / 256)]
    apart = _to_neighbour(points[kept[owners[merged]]], points[kept])
    return bool(apart.median() > _GAP * distances[merged].median())


def _best_of_each(
    points: Tensor, owners: Tensor, quality_per_cost: Tensor, given: int, size: int
) -> tuple[Tensor, Tensor]:
    """The point that stands for each group, the best and then the most central, and new owners."""
    count = len(points)
    groups = int(owners.max()) + 1
    if groups == count:
        return torch.arange(count), torch.arange(count)
    sums = add_rows_at(points.new_zeros(groups, points.shape[1]), owners.to(points.device), points)
    sums /= torch.bincount(owners).to(sums)[:, None]
    parts = zip(points.split(_REGION), owners.split(_REGION), strict=True)
    order = (
        torch.cat([squared_norms(part - sums[own]) for part, own in parts])
        .cpu()
        .argsort(stable=True)
    )
    priority = quality_per_cost.double().index_fill(0, torch.arange(given), torch.inf)
    order = order[priority[order].argsort(descending=True, stable=True)]
    first = torch.full((groups,), count).scatter_reduce_(
        0, owners[order], torch.arange(count), "amin"
    )
    is_kept = torch.zeros(count, dtype=torch.bool).index_fill_(0, order[first], True)
    is_kept[:given] = True
    # With too few distinct rows, copies make up the number.
    is_kept[order[~is_kept[order]][: max(size - int(is_kept.sum()), 0)]] = True
    standing = torch.where(is_kept, torch.arange(count), order[first][owners])
    return is_kept.nonzero()[:, 0], (is_kept.cumsum(0) - 1)[standing]
