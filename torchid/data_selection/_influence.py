"""Which rows push a model towards an answer: one product of their gradients with the answer's."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._devices import on_host
from .._embeddings.provenance import check_comparable, provenance_of
from .._modeling.runner import unit_rows
from .._numerics.precision import full_precision, squared_norms
from .._numerics.products import inner_products_with
from .._numerics.rows import Rows
from .._selection.inputs import as_pool, as_target
from .._selectors.base import check_count
from .._storage.distributed import Group, check_same, fail_on_all_ranks, gather

# Within this range a row's squared length, and so its cosine, is accurate in float32.
_SAFE_SQUARES = (1e-30, 1e30)


@dataclass(frozen=True, eq=False)
class Influence:
    """For each query, the rows whose gradients point most with its own, and most against it.

    Attributes:
        indices: (q, top) int64, the rows that push the model towards the query, strongest first.
        scores: (q, top), their cosines with the query.
        opposed: (q, top) int64, the rows that pull the other way, strongest first.
        opposed_scores: (q, top), their cosines.

    Example:
        >>> import torch
        >>> from torchid import data_selection
        >>> pool = torch.tensor([[1.0, 0.0], [0.0, 1.0], [-1.0, 0.0]])
        >>> data_selection.influence(pool, pool[:1], top=1).opposed
        tensor([[2]])
    """

    indices: Tensor
    scores: Tensor
    opposed: Tensor
    opposed_scores: Tensor


@torch.no_grad()
@on_host()
def influence(
    pool: Any, queries: Any, *, top: int = 20, instead_of: Any = None, group: Group = None
) -> Influence:
    """Find the rows whose gradients point as each query's does, by their cosine.

    Args:
        pool: (n, d), gradient embeddings. A store or a file is read once, in chunks.
        queries: (q, d), embedded like the pool, as ``gradient_embeddings(like=pool)`` does.
        top: How many rows to give for each query, each way. A smaller pool gives all of its own.
        instead_of: (q, d), the embeddings of the answers that were wanted. The rows are then
            scored by the difference, in which all that the two answers share cancels.
        group: A ``torch.distributed`` group whose ranks each pass their own rows of the pool, and
            the same queries. Indices count through the ranks in order.

    Returns:
        An `Influence`, on the CPU.

    Raises:
        ValueError: If the embeddings hold NaN or cannot be compared, or a query has no gradient.

    Example:
        >>> import torch
        >>> from torchid import data_selection
        >>> pool = torch.tensor([[1.0, 0.0], [0.0, 1.0], [-1.0, 0.0]])
        >>> data_selection.influence(pool, torch.tensor([[0.1, 1.0]]), top=2).indices
        tensor([[1, 0]])
    """
    batch, width = as_pool(pool, "pool", group)
    rows = batch.rows

    def directions() -> Tensor:
        check_count("top", top)
        for other in (queries, instead_of):
            check_comparable(provenance_of(pool), provenance_of(other))
        return _directions(*(as_target(each, width, rows.width) for each in (queries, instead_of)))

    wanted = fail_on_all_ranks(group, directions)
    check_same(group, queries=wanted, top=top)
    local = getattr(rows, "local", rows)
    scores, indices = fail_on_all_ranks(group, lambda: _extremes(local, wanted, top))
    parts = gather(group, (scores, indices + getattr(rows, "offset", 0)))
    scores, indices = (torch.cat(each, 1) for each in zip(*parts, strict=True))
    scores, indices = _best(scores, indices, top)
    count = len(wanted)
    return Influence(indices[:count], scores[:count], indices[count:], -scores[count:])


def _directions(queries: Tensor | None, instead_of: Tensor | None) -> Tensor:
    if queries is None:
        raise ValueError("queries is None. Pass the embeddings of at least one example.")
    queries = queries.cpu().double()
    if instead_of is not None:
        if instead_of.shape != queries.shape:
            raise ValueError(
                f"instead_of has {len(instead_of)} rows, and queries {len(queries)}. Give one "
                "wanted answer for each query."
            )
        queries = queries - instead_of.cpu().double()
    empty = (~queries.any(1)).nonzero()
    if len(empty):
        raise ValueError(
            f"Query {int(empty[0])} has no gradient, or equals the answer that was wanted. "
            "Correct or remove it."
        )
    return unit_rows(queries)


def _extremes(rows: Rows, queries: Tensor, top: int) -> tuple[Tensor, Tensor]:
    """(2 q, top): the highest cosines with each query, and then those with each one's opposite."""
    count = len(queries)
    project = inner_products_with(queries[None].to(rows.dtype).to(rows.device), rows.held)
    scores = torch.empty(2 * count, 0, device=rows.device)
    indices = torch.empty(2 * count, 0, dtype=torch.int64, device=rows.device)
    for span, chunk in rows.chunks(count):
        squares = squared_norms(chunk[0])
        if not ((squares > _SAFE_SQUARES[0]) & (squares < _SAFE_SQUARES[1])).all():
            chunk = unit_rows(_finite(chunk[0], rows, span))[None]
            squares = torch.ones_like(squares)
        with full_precision(rows.device):
            cosines = project(chunk)[0].mul_(squares.rsqrt()[:, None]).float()
        numbers = torch.arange(span.start, span.stop, device=rows.device)
        if scores.shape[1] == top:
            # Few rows beat what is held, so most need no sorting.
            upper, lower = scores[:count, -1], -scores[count:, -1]
            beyond = (cosines - (upper + lower) / 2).abs_().sub_((upper - lower) / 2).amax(1) > 0
            numbers, cosines = numbers[beyond], cosines[beyond]
        scores = torch.cat([scores, torch.cat([cosines.T, -cosines.T])], 1)
        indices = torch.cat([indices, numbers.expand(2 * count, -1)], 1)
        scores, indices = _best(scores, indices, top)
    return scores.cpu(), indices.cpu()


def _finite(chunk: Tensor, rows: Rows, span: slice) -> Tensor:
    bad = (~chunk.isfinite().all(1)).nonzero()
    if len(bad):
        place = rows.describe(span.start + int(bad[0]))
        raise ValueError(f"pool contains NaN or infinity, in {place}. Embed that row again.")
    return chunk


def _best(scores: Tensor, indices: Tensor, top: int) -> tuple[Tensor, Tensor]:
    scores, places = scores.topk(min(top, scores.shape[1]))
    return scores, indices.gather(1, places)
