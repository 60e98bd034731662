"""Drop each row that equals an earlier, kept one, or is within a cosine of it."""

import math
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..._data.columns import as_numbers
from ..._devices import on_host
from ..._embeddings.provenance import is_interpolated
from ..._numerics.precision import full_precision
from ..._numerics.products import inner_products
from ..._numerics.tracing import eager
from ..._selection.geometry import by_cell, k_means, nearest
from ..._selection.inputs import as_pool
from ..._selection.pool import Pool, digests_of
from .._subset import Subset
from .._summary import summarise
from .verdicts import firsts

_BLOCK = 4096
_EXACT_UP_TO = 30_000
_ROWS_FOR_A_CELL = 24
# The share of pairs exactly at the threshold that the search is set to find.
_AIM = 0.995
_TRIALS = 2048
_AUDITED = 1024
# Cosines of exact copies fall short of 1 by rounding.
ROUNDING = 2e-6


@eager
@torch.no_grad()
@on_host()
def deduplicate(
    embeddings: Any, *, threshold: float | None = None, scores: Any = None, exact: bool = False
) -> Subset:
    """Keep the first of each group of equal embeddings, or with a threshold, of close ones.

    This sees only the vectors. For rows of data, `deduplicate_examples` also compares their
    labels, numbers and answers.

    Args:
        embeddings: (n, d), in any form that `select` takes. The kept rows are held in memory.
        threshold: A row is dropped if its cosine with a kept row is at least this, such as
            0.95. That is lossy. By default only equal rows are dropped.
        scores: A number for each row. The highest is kept, in place of the first.
        exact: Whether a threshold's search takes all kept rows, in quadratic time. Otherwise a pool
            of over 30,000 rows is searched in the nearest cells alone, and a few may stay.

    Returns:
        A `Subset` of the kept rows in ascending order. Its ``assignments`` give each row's kept
        one, and ``recall`` estimates the share of duplicates that was found.

    Raises:
        ValueError: If ``threshold`` is no cosine, or the embeddings were interpolated.

    Example:
        >>> import torch
        >>> from torchid import data_selection
        >>> rows = torch.tensor([[1.0, 0.0], [0.0, 1.0], [1.0, 0.01]])
        >>> list(data_selection.deduplicate(rows, threshold=0.95))
        [0, 1]
    """
    if threshold is not None:
        check_threshold(threshold)
    pool = judging_pool(embeddings)
    order = torch.arange(pool.rows.count)
    if scores is not None:
        order = as_numbers(scores, "scores", len(order)).argsort(descending=True, stable=True)
    if threshold is None:
        owners = torch.from_numpy(firsts(order.numpy(), *digests_of(pool).T))
        recall = 1.0
    else:
        owners, recall = find_owners(pool, order, threshold, exact)
    kept, assignments = owners[order.argsort()].unique(return_inverse=True)
    with full_precision(pool.rows.device):
        return replace(summarise(pool, kept, assignments), recall=recall)


def check_threshold(threshold: Any) -> None:
    if isinstance(threshold, bool) or not (
        isinstance(threshold, Real) and 0 < float(threshold) <= 1
    ):
        raise ValueError(f"threshold must be above 0 and at most 1, got {threshold!r}. Try 0.9.")


def judging_pool(embeddings: Any) -> Pool:
    if is_interpolated(embeddings):
        raise ValueError(
            "embeddings were interpolated from a skeleton, and distinct rows may look alike in "
            "them. Embed every row: leave skeleton out, or name another cache."
        )
    rows = as_pool(embeddings, "embeddings")[0].rows
    with full_precision(rows.device):
        return Pool(rows, torch.Generator().manual_seed(0))


def find_owners(pool: Pool, order: Tensor, threshold: float, exact: bool) -> tuple[Tensor, float]:
    """For each row of ``order``, itself or an earlier kept row that is close. And the recall."""
    is_exact = exact or len(order) <= _EXACT_UP_TO
    with full_precision(pool.rows.device):
        if is_exact:
            cells = 1
        else:
            cells = round(len(order) ** 0.5)
        index = _Index(pool, float(threshold) - ROUNDING, cells)
        owners = torch.cat([index.absorb(block) for block in order.split(_BLOCK)])
        return owners, 1.0 if is_exact else index.recall(owners.unique(), len(order))


def cosines_between(pool: Pool, first: Tensor, second: Tensor) -> Tensor:
    cosines = torch.empty(len(first))
    for span in (slice(start, start + _BLOCK) for start in range(0, len(first), _BLOCK)):
        cosines[span] = (_directions(pool, first[span]) * _directions(pool, second[span])).sum(1)
    return cosines.clamp_(max=1)


def _directions(pool: Pool, indices: Tensor) -> Tensor:
    rows = pool.take(indices)
    rows = rows / rows.abs().amax(1, keepdim=True).clamp_min(torch.finfo(rows.dtype).tiny)
    return functional.normalize(rows.float())


class _Index:
    """The kept rows, each in the cell of its nearest centre. A query looks in several cells."""

    def __init__(self, pool: Pool, bar: float, cells: int) -> None:
        self.pool = pool
        self.bar = bar
        sample = _directions(pool, pool.sample(None, _ROWS_FOR_A_CELL * cells))
        order = torch.randperm(len(sample), generator=pool.generator)
        self.centres = k_means(sample[order.to(sample.device)], cells)
        if cells > 1:
            self.probes = self._probes_needed(sample)
        else:
            self.probes = 1
        self.vectors = [sample[:0]] * cells
        self.members = [torch.arange(0, device=sample.device)] * cells

    def _probes_needed(self, sample: Tensor) -> int:
        """Rows are turned towards others, to the threshold. How far down is their cell then?"""
        picks = torch.randint(len(sample), (2, _TRIALS), generator=self.pool.generator)
        rows = sample[picks[0]]
        others = sample[picks[1]]
        across = functional.normalize(others - (others * rows).sum(1, keepdim=True) * rows)
        turned = self.bar * rows + math.sqrt(1 - self.bar**2) * across
        ranking = nearest(turned, self.centres, len(self.centres))[1]
        depths = (ranking == nearest(rows, self.centres)[1]).int().argmax(1).cpu()
        return min(int(depths.float().quantile(_AIM)) + 2, len(self.centres))

    def absorb(self, block: Tensor) -> Tensor:
        """For each row of the block, the kept row that stands for it: itself, if it is new."""
        rows = _directions(self.pool, block)
        block = block.to(rows.device)
        cells = nearest(rows, self.centres, self.probes)[1]
        best = torch.full_like(rows[:, 0], -1)
        owners = block.clone()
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

    def recall(self, kept: Tensor, count: int) -> float:
        """A sample of the kept rows is searched exactly. A missed pair shows from both ends."""
        audited = self.pool.sample(kept, _AUDITED)
        rows = _directions(self.pool, audited)
        close = sum((_cosines(rows, v) >= self.bar).sum(1) for v in self.vectors if len(v))
        missed = float((torch.as_tensor(close) > 1).float().mean()) * len(kept) / 2
        dropped = count - len(kept)
        if missed:
            return dropped / (dropped + missed)
        return 1.0


def _cosines(left: Tensor, right: Tensor) -> Tensor:
    return inner_products(left[None], right[None])[0]


def _first_of_each(rows: Tensor, bar: float) -> Tensor:
    """For each row, the first kept row that it is close to, or itself."""
    owners = np.arange(len(rows))
    step = 512
    for start in range(0, len(rows), step):
        close = (_cosines(rows[start : start + step], rows[start:]) >= bar).triu(1).cpu().numpy()
        for row in np.flatnonzero(close.any(1)):
            if owners[start + row] == start + row:
                later = start + np.flatnonzero(close[row])
                owners[later[owners[later] == later]] = start + row
    return torch.from_numpy(owners).to(rows.device)
