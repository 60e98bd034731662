"""A pool of embeddings, wherever it lives: samples of it, and passes over it."""

import hashlib
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._numerics.precision import squared_norms
from .._numerics.randomness import draw
from .._numerics.rows import Rows, TensorRows
from .._storage.distributed import Group, gather, joined
from .geometry import median_squared_distance, nearest, squared_distances
from .inputs import as_pool

_OVERVIEW_ROWS = 3000
_CHUNK_ENTRIES = 1 << 22
_MOST_LOADED = 1 << 27
_COPY = 0.02
_WILD = 100
_INTEGERS = {2: torch.int16, 4: torch.int32, 8: torch.int64}
_BLOCK = 512
_MOST_COUNTED = 4096


class Pool:
    """Points are float32 and centred: distances between large, close values would cancel."""

    def __init__(self, rows: Rows, generator: torch.Generator | None) -> None:
        self.rows = rows
        self.group = getattr(rows, "group", None)
        self.offset = getattr(rows, "offset", 0)
        _ = rows.norms  # Checks the entries and fixes the scale.
        seed = draw(torch.rand, (2,), torch.float32, torch.device("cpu"), generator)
        # One stream for every process and layout, so that all choose the same rows.
        self.random = np.random.default_rng((rows.agree(seed) * 2**24).long().tolist())
        self.generator = torch.Generator().manual_seed(int(self.random.integers(2**62)))
        spaced = torch.linspace(
            0, rows.count - 1, min(rows.count, _OVERVIEW_ROWS), dtype=torch.float64
        )
        overview = self.take(spaced.round().long())
        self.centre = _centre_of(overview)
        self.overview = self.centred(overview)
        self.bandwidth = median_squared_distance(self.overview)

    def take(self, indices: Tensor) -> Tensor:
        return self.rows.take(indices.to(self.rows.device)[None])[0]

    def own(self, values: Tensor) -> Tensor:
        """This process's part of a value for every row."""
        return values[self.offset : self.offset + self.rows.held]

    def gathered(self, own: Tensor) -> Tensor:
        return joined(self.group, own.cpu())

    def agreed(self, indices: Tensor) -> Tensor:
        return gather(self.group, indices)[0]

    def per_row(self, measure: Callable[[Tensor], Tensor], width: int = 0) -> Tensor:
        """One pass, for a number for every row of every process."""
        values = torch.empty(self.rows.held, device=self.rows.device)
        for span, chunk in self.rows.chunks(width):
            values[span] = measure(chunk[0])
        return self.gathered(values)

    def check_fits(self, members: Tensor | None, request: str) -> None:
        """Refuse to load much of a pool that is streamed or sharded."""
        if members is None:
            count = self.rows.count
        else:
            count = len(members)
        if not isinstance(self.rows, TensorRows) and count * self.rows.width > _MOST_LOADED:
            raise ValueError(
                f"select cannot stream {request}: it would load {count:,} rows at once. "
                "Give size= alone, with the default method, or load the embeddings yourself."
            )

    def centred(self, rows: Tensor) -> Tensor:
        return (rows - self.centre).float()

    def prepared(self, others: Tensor) -> Tensor:
        """Rows from elsewhere, on the pool's device and at its scale."""
        return self.rows.prepare(others.to(self.rows.dtype).to(self.rows.device)[None])[0]

    def own_points(self, indices: Tensor | None = None) -> Iterator[tuple[slice, Tensor]]:
        """One pass over this process's rows, or over those of them that are named."""
        if indices is None:
            yield from ((span, self.centred(chunk[0])) for span, chunk in self.rows.chunks())
            return
        local = getattr(self.rows, "local", self.rows)
        step = _CHUNK_ENTRIES // self.rows.width + 1
        for span in (slice(start, start + step) for start in range(0, len(indices), step)):
            stored = local.fetch((indices[None, span] - self.offset).to(self.rows.device))
            yield span, self.centred(self.rows.prepare(stored)[0])

    def stretch(self, span: slice) -> Tensor:
        """Points of this process's own rows."""
        return self.centred(self.rows.prepare(getattr(self.rows, "local", self.rows).read(span))[0])

    def points(self, indices: Tensor) -> Tensor:
        return self.centred(self.take(indices))

    def sample(self, members: Tensor | None, count: int | None) -> Tensor:
        """``count`` of the members, by default of all rows, in ascending order."""
        if members is None:
            total = self.rows.count
        else:
            total = len(members)
        if count is None or count >= total:
            if members is None:
                return torch.arange(total)
            return members
        drawn = torch.from_numpy(np.sort(self.random.choice(total, count, replace=False)))
        if members is None:
            return drawn
        return members[drawn]

    def closest_to_each(self, points: Tensor, count: int, allowed: Tensor) -> Tensor:
        """(m, count): each point's nearest rows, of those that are allowed if there are enough."""
        gaps = torch.empty(len(points), 0)
        rows = torch.empty(len(points), 0, dtype=torch.int64)

        def keep_best(gaps: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
            gaps, places = gaps.topk(min(count, gaps.shape[1]), largest=False)
            return gaps, rows.gather(1, places)

        for span, chunk in self.rows.chunks(len(points)):
            found = squared_distances(points, self.centred(chunk[0])).cpu()
            found.masked_fill_(~self.own(allowed)[span], torch.inf)
            numbers = torch.arange(span.start, span.stop).add_(self.offset).expand_as(found)
            gaps, rows = keep_best(torch.cat([gaps, found], 1), torch.cat([rows, numbers], 1))
        return keep_best(self.gathered(gaps.T).T, self.gathered(rows.T).T)[1]

    @cached_property
    def copy_distance(self) -> float:
        """The squared distance within which two rows are copies.

        It is small beside the bandwidth, and beside the distance between neighbours too, or in
        few dimensions distinct rows would count.
        """
        rounding = 1e-5 * float(squared_norms(self.overview).median())
        sample = self.overview[:: len(self.overview) // 256 + 1]
        gaps = squared_distances(sample, self.overview)
        gaps = gaps.masked_fill_(gaps <= rounding, torch.inf).amin(1)
        return max(min(_COPY * self.bandwidth, float(gaps.median()) / 5), rounding)


def _centre_of(rows: Tensor) -> Tensor:
    """The mean without wild rows. One would move it so far that all other distances cancel."""
    gaps = (rows - rows.median(0).values).abs().amax(1)
    usual = gaps.median()
    if usual > 0:
        rows = rows[gaps <= _WILD * usual]
    return rows.mean(0)


def count_distinct(pool: Pool, members: Tensor, enough: int) -> int:
    """Exact up to ``enough``, or a few thousand; past that, scaled up from the rows seen."""
    order = members[torch.from_numpy(pool.random.permutation(len(members)))]
    distinct = pool.overview[:0]
    seen = 0
    for block in order.split(_BLOCK):
        points = pool.points(block)
        seen += len(block)
        if len(distinct):
            points = points[nearest(points, distinct)[0][:, 0] > pool.copy_distance]
        if len(points):
            repeats = (squared_distances(points, points) <= pool.copy_distance).tril(-1).any(1)
            distinct = torch.cat([distinct, points[~repeats]])
        if pool.agreed(torch.tensor(len(distinct))) >= min(enough, _MOST_COUNTED):
            break
    return round(int(pool.agreed(torch.tensor(len(distinct)))) * len(members) / seen)


def keys_of(pool: Pool) -> Tensor:
    """A number for each row, which only equal rows share, and which no other row changes."""
    odd = torch.randint(2**62, (pool.rows.width,), generator=torch.Generator().manual_seed(0)) | 1
    parts = [
        (chunk[0].cpu().contiguous().view(_INTEGERS[chunk.itemsize]) * odd).sum(1)
        for _, chunk in pool.rows.chunks()
    ]
    return pool.gathered(torch.cat([torch.arange(0), *parts]))


def digests_of(pool: Pool, dtype: torch.dtype | None = None) -> np.ndarray:
    """(n, 2) of this process's rows as they are stored, and so comparable between pools."""
    rows = getattr(pool.rows, "local", pool.rows)
    step = _CHUNK_ENTRIES // rows.width + 1
    digests = bytearray()
    for start in range(0, rows.count, step):
        stored = rows.read(slice(start, min(start + step, rows.count)))[0]
        # Adding zero makes −0 into 0.
        for row in (stored.cpu().to(dtype).double() + 0.0).contiguous().numpy():
            digests += hashlib.blake2b(row, digest_size=16).digest()
    return np.frombuffer(digests, np.int64).reshape(-1, 2)


def open_pool(rows: Any, name: str, generator: torch.Generator | None, group: Group) -> Pool:
    return Pool(as_pool(rows, name, group)[0].rows, generator or torch.Generator().manual_seed(0))
