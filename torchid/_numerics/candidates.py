"""Find the rows with the largest keys without first bringing every norm up to date.

Residual norms only shrink, so a stale key bounds the fresh one. If enough rows
of a shortlist, brought up to date, still beat every stale key outside it, they
are exactly the rows that a pass over X would have found. Several blocks can
then share one wide product, which is faster than several thin ones.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .factorization import Factorization
from .precision import squared_norms
from .products import inner_products

_MAX_PENDING = 256
# Past this drop the shortlist's downdated norms are too inexact to rank.
_LEAST_DROP = 1e-2


class PivotCandidates(NamedTuple):
    indices: Tensor  # (B, b)
    keys: Tensor | None = None  # What they were ranked by, in descending order.


def largest_residuals(state: Factorization, count: int, clocks: Tensor | None) -> PivotCandidates:
    """The ``count`` rows with the largest squared residual norm over ``clocks`` (or over 1)."""
    if state.pending:
        shortlisted = _from_shortlist(state, count, clocks)
        if shortlisted is not None:
            return shortlisted
        # The same clocks are used again: redrawing after a failure would bias the sample.
        state.sweep()
    keys, indices = state.rows.top(_keys(state.weights(), clocks), count)
    return PivotCandidates(indices, keys)


def _keys(weights: Tensor, clocks: Tensor | None) -> Tensor:
    if clocks is None:
        return weights
    return weights / clocks


def _from_shortlist(
    state: Factorization, count: int, clocks: Tensor | None
) -> PivotCandidates | None:
    rows = state.rows
    if rows.device.type != "cpu":
        return None  # A pass costs less there than the wait for the verdict.
    size = min(max(12 * count, 128), (rows.count - state.basis.size) // 16)
    if size < max(4 * count, 64) or state.pending >= _MAX_PENDING:
        return None
    weights = state.weights()
    stale_keys, shortlist = rows.top(_keys(weights, clocks), size)
    removed = squared_norms(
        inner_products(rows.take(shortlist), state.basis.vectors[:, state.swept :])
    )
    fresh_keys = stale_keys * (1 - removed / rows.pick(weights, shortlist))
    keys, places = rows.agree(fresh_keys).topk(count)
    bar = torch.maximum(stale_keys[:, -1], _LEAST_DROP * stale_keys[:, count - 1])
    is_sure = bool((keys[:, -1] >= bar).all())
    if is_sure:
        return PivotCandidates(shortlist.gather(1, places), keys)
    return None
