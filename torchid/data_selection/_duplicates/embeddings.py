"""Drop each row that is within a cosine of an earlier, kept one."""

import math
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..._devices import on_host
from ..._eager import eager
from ..._numerics.precision import full_precision
from ..._numerics.products import inner_products
from .._pool.amounts import as_numbers
from .._pool.cells import by_cell, k_means
from .._pool.geometry import nearest
from .._pool.inputs import as_pool
from .._pool.pool import Pool
from .._provenance import is_interpolated
from .._subset import Subset

_BLOCK = 4096
_EXACT_UP_TO = 30_000
_ROWS_FOR_A_CELL = 24
# The share of pairs exactly at the threshold that the search is set to find.
_AIM = 0.995
_TRIALS, _AUDITED = 2048, 1024
# Cosines of exact copies fall short of 1 by rounding.
_ROUNDING = 2e-6


@eager
@torch.no_grad()
@on_host()
def deduplicate(
    embeddings: Any, *, threshold: float = 0.95, scores: Any = None, exact: bool = False
) -> Subset:
    """Keep the first of each group of near duplicates.

    Args:
        embeddings: As for `select`. The kept rows are held in memory.
        threshold: A row is dropped if its cosine with a kept row is at least this.
        scores: Keep the row with the highest score, in place of the first.
        exact: Search all kept rows, in quadratic time. Otherwise a pool of over 30,000 rows is
            searched in the nearest cells alone, and a few duplicates may be kept.

    Returns:
        The kept rows in ascending order. ``assignments`` gives each row's kept one, and
        ``recall`` the share of duplicates that was found, estimated from a sample.
    """
    if isinstance(threshold, bool) or not (isinstance(threshold, Real) and 0 < threshold <= 1):
        raise ValueError(f"threshold is a cosine above 0 and up to 1, got {threshold!r}. Try 0.95.")
    if is_interpolated(embeddings):
        raise ValueError(
            "embeddings were interpolated from a skeleton, and distinct rows may look alike in "
            "them. Embed every row: leave skeleton out, or name another cache."
        )
    rows = as_pool(embeddings, "embeddings")[0].rows
    order = torch.arange(rows.count)
    if scores is not None:
        order = as_numbers(scores, "scores", rows.count).argsort(descending=True, stable=True)
    with full_precision(rows.device):
        pool = Pool(rows, torch.Generator().manual_seed(0))
        is_exact = exact or rows.count <= _EXACT_UP_TO
        index = _Index(
            pool, float(threshold) - _ROUNDING, 1 if is_exact else round(rows.count**0.5)
        )
        owners = torch.empty(rows.count, dtype=torch.int64)
        for block in order.split(_BLOCK):
            owners[block] = index.absorb(block)
        kept, assignments = owners.unique(return_inverse=True)
        recall = 1.0 if is_exact else index.recall(kept)
        del index
        return replace(pool.summarise(kept, assignments), recall=recall)


class _Index:
    """The kept rows, each in the cell of its nearest centre. A query looks in several cells."""

    def __init__(self, pool: Pool, bar: float, cells: int) -> None:
        self.pool, self.bar = pool, bar
        sample = self._directions(pool.sample(None, _ROWS_FOR_A_CELL * cells))
        order = torch.randperm(len(sample), generator=pool.generator)
        self.centres = k_means(sample[order.to(sample.device)], cells)
        self.probes = self._probes_needed(sample) if cells > 1 else 1
        self.vectors = [sample[:0]] * cells
        self.members = [torch.arange(0, device=sample.device)] * cells

    def _directions(self, indices: Tensor) -> Tensor:
        rows = self.pool.take(indices)
        rows = rows / rows.abs().amax(1, keepdim=True).clamp_min(torch.finfo(rows.dtype).tiny)
        return functional.normalize(rows.float())

    def _probes_needed(self, sample: Tensor) -> int:
        """Rows are turned towards others, to the threshold. How far down is their cell then?"""
        picks = torch.randint(len(sample), (2, _TRIALS), generator=self.pool.generator)
        rows, others = sample[picks[0]], sample[picks[1]]
        across = functional.normalize(others - (others * rows).sum(1, keepdim=True) * rows)
        turned = self.bar * rows + math.sqrt(1 - self.bar**2) * across
        ranking = nearest(turned, self.centres, len(self.centres))[1]
        depths = (ranking == nearest(rows, self.centres)[1]).int().argmax(1).cpu()
        return min(int(depths.float().quantile(_AIM)) + 2, len(self.centres))

    def absorb(self, block: Tensor) -> Tensor:
        """For each row of the block, the kept row that stands for it: itself, if it is new."""
        rows = self._directions(block)
        block = block.to(rows.device)
        cells = nearest(rows, self.centres, self.probes)[1]
        best, owners = torch.full_like(rows[:, 0], -1), block.clone()
        for cell, asking in by_cell(cells.flatten(), len(self.centres)):
            asking = asking // self.probes
            for start in range(0, len(self.members[cell]), _BLOCK):
                span = slice(start, start + _BLOCK)
                found, places = _cosines(rows[asking], self.vectors[cell][span]).max(1)
                better = (found > best[asking]) & (found >= self.bar)
                best[asking[better]] = found[better]
                owners[asking[better]] = self.members[cell][span][places[better]]
        fresh = (owners == block).nonzero()[:, 0]
        owners[fresh] = block[fresh[_first_of_each(rows[fresh], self.bar)]]
        new = (owners == block).nonzero()[:, 0]
        for cell, places in by_cell(cells[new, 0], len(self.centres)):
            self.vectors[cell] = torch.cat([self.vectors[cell], rows[new[places]]])
            self.members[cell] = torch.cat([self.members[cell], block[new[places]]])
        return owners.cpu()

    def recall(self, kept: Tensor) -> float:
        """A sample of the kept rows is searched exactly. A missed pair shows from both ends."""
        audited = self.pool.sample(kept, _AUDITED)
        rows = self._directions(audited)
        close = sum((_cosines(rows, v) >= self.bar).sum(1) for v in self.vectors if len(v))
        missed = float((torch.as_tensor(close) > 1).float().mean()) * len(kept) / 2
        dropped = self.pool.rows.count - len(kept)
        return dropped / (dropped + missed) if missed else 1.0


def _cosines(left: Tensor, right: Tensor) -> Tensor:
    return inner_products(left[None], right[None])[0]


def _first_of_each(rows: Tensor, bar: float) -> Tensor:
    """For each row, the first kept row that it is close to, or itself."""
    owners, step = np.arange(len(rows)), 512
    for start in range(0, len(rows), step):
        close = (_cosines(rows[start : start + step], rows[start:]) >= bar).triu(1).cpu().numpy()
        for row in np.flatnonzero(close.any(1)):
            if owners[start + row] == start + row:
                later = start + np.flatnonzero(close[row])
                owners[later[owners[later] == later]] = start + row
    return torch.from_numpy(owners).to(rows.device)
