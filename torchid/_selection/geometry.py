"""Distances, neighbours and cells of points in memory, never all pairs at once."""

import math

import torch
from torch import Tensor

from .._numerics.precision import squared_norms
from .._numerics.products import add_rows_at, inner_products
from .._numerics.randomness import draw
from .._numerics.rows import largest_keys

_BLOCK_ENTRIES = 1 << 22
_SPLITS = 16
_LLOYD_STEPS = 4
_PROBES = 6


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
    values = points.new_empty(shape)
    places = points.new_empty(shape, dtype=torch.int64)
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


def k_means(shuffled: Tensor, count: int) -> Tensor:
    """Centres after a few of Lloyd's steps from the first ``count`` points."""
    centres = shuffled[:count]
    for _ in range(_LLOYD_STEPS):
        homes = nearest(shuffled, centres)[1][:, 0]
        sizes = torch.bincount(homes, minlength=len(centres))[:, None]
        sums = add_rows_at(torch.zeros_like(centres), homes, shuffled)
        centres = torch.where(sizes > 0, sums / sizes.clamp_min(1), centres)
    return centres


def by_cell(cells: Tensor, count: int) -> list[tuple[int, Tensor]]:
    """Each cell that is not empty, with the positions in ``cells`` that name it."""
    groups = cells.argsort(stable=True).split(torch.bincount(cells, minlength=count).tolist())
    return [(cell, places) for cell, places in enumerate(groups) if len(places)]


def split_into_cells(points: Tensor, size: int, generator: torch.Generator | None) -> list[Tensor]:
    """Positions of groups of nearby points, by repeated k-means; at most ``2 * size`` in each."""
    waiting = [torch.arange(len(points), device=points.device)]
    cells = []
    while waiting:
        members = waiting.pop()
        if len(members) <= 2 * size:
            cells.append(members)
            continue
        count = min(_SPLITS, math.ceil(len(members) / size))
        keys = draw(torch.rand, (len(members),), torch.float32, torch.device("cpu"), generator)
        centres = k_means(points[members[keys.argsort()[: 256 * count].to(points.device)]], count)
        homes = torch.cat([nearest(points[part], centres)[1][:, 0] for part in members.split(8192)])
        waiting += split_by(members, homes)
    return cells


def split_by(members: Tensor, homes: Tensor) -> list[Tensor]:
    """The members of each home, in at least two parts."""
    parts = [members[places] for _, places in by_cell(homes, 0)]
    if max(map(len, parts)) > 0.95 * len(members):
        # Copies of one point cannot be told apart, and any split of them serves.
        return list(torch.cat(parts).chunk(2))
    return parts


class CellSearch:
    """Finds a near one of many points, looking only in the few cells closest to each query."""

    def __init__(self, points: Tensor, generator: torch.Generator) -> None:
        count = math.ceil(1.5 * len(points) ** 0.5)
        order = torch.randperm(len(points), generator=generator)[: 32 * count]
        centres = k_means(points[order.to(points.device)], count)
        filled, self.members = zip(*by_cell(nearest(points, centres)[1][:, 0], 0), strict=True)
        self.centres = centres[list(filled)]
        self.points = [points[members] for members in self.members]

    def __call__(self, queries: Tensor) -> tuple[Tensor, Tensor]:
        """As `nearest`, for one neighbour."""
        cells = nearest(queries, self.centres, min(_PROBES, len(self.centres)))[1]
        distances = queries.new_empty(cells.numel())
        places = cells.new_empty(cells.numel())
        for cell, probes in by_cell(cells.flatten(), 0):
            found, local = nearest(queries[probes // cells.shape[1]], self.points[cell])
            distances[probes] = found[:, 0]
            places[probes] = self.members[cell][local[:, 0]]
        best, probe = distances.view(cells.shape).min(1, keepdim=True)
        return best, places.view(cells.shape).gather(1, probe)
