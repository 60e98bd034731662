"""Blockwise pivoting for a batch, in which each member's blocks end where they would alone.

As a rule for `stepwise`, a member picks greedily within its block, and draws a new one when its
filter says so. A CPU may read, so it can instead take a whole block for every member in one round.
"""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from .panel import FILTER_SLACK
from .precision import squared_norms
from .products import plain_inner_products
from .randomness import clocks_from, draw, least_weight, seed_from
from .residuals import ExplicitResiduals, least_pivot, unresolved
from .rows import Rows, gather_rows
from .stepwise import Rule, run_steps

_UNCHECKED_STEPS = 8


class Blocks:
    """``block_size`` takes the count of pivots so far, and ``filter_level`` a block's size."""

    def __init__(
        self,
        rows: Rows,
        rank: int,
        block_size: Callable[[int], int],
        filter_level: Callable[[int], float],
        is_random: bool,
        generator: torch.Generator | None,
    ) -> None:
        self.rank = rank
        self.sizes = [min(block_size(step), rows.count - step) for step in range(rank)]
        self.levels = [filter_level(size) * (1 - FILTER_SLACK) for size in self.sizes]
        self.clocks = _clocks(rows, generator) if is_random else None

    def __call__(self, members: Tensor | slice) -> Rule:
        clocks = None
        if self.clocks is not None:
            clocks = torch.stack([self.clocks(number)[members] for number in range(self.rank)], 1)
        state: list[Tensor] = []

        def rule(step: int, weights: Tensor) -> Tensor:
            if not state:
                zeros = torch.zeros_like(weights[:, :1])
                state[:] = torch.zeros_like(weights), zeros, zeros.long()
            in_block, bars, numbers = state
            is_spent = (weights * in_block).sum(1, keepdim=True) <= bars
            keys = weights if clocks is None else weights / gather_rows(clocks, numbers)[:, 0]
            block = keys.topk(self.sizes[step], sorted=False).indices
            fresh = torch.zeros_like(weights).scatter_(1, block, 1.0)
            bar = self.levels[step] * weights.gather(1, block).sum(1, keepdim=True)
            in_block = torch.where(is_spent, fresh, in_block)
            state[:] = in_block, torch.where(is_spent, bar, bars), numbers + is_spent
            return (weights * in_block).max(1, keepdim=True).indices

        return rule


def _clocks(rows: Rows, generator: torch.Generator | None) -> Callable[[int], Tensor]:
    """Exp(1) draws (B, n) for each member's first block, its second, and so on."""
    source = rows.device if generator is None else generator.device
    # A seed for each, so that the generator's state does not depend on how many were needed.
    seed = seed_from(generator) if source.type == "cpu" else None

    @cache
    def clocks(number: int) -> Tensor:
        own = generator if seed is None else torch.Generator().manual_seed(seed + number)
        shape = (rows.batch, rows.count)
        return clocks_from(draw(torch.rand, shape, torch.float32, rows.device, own))

    return clocks


def pivot_by_rounds(rows: Rows, blocks: Blocks) -> Tensor:
    """On a CPU, (B, k): what `pivot_by_steps` gives, with a pass over X for each block at most."""
    norms = rows.norms
    X = rows.prepare(rows.read(slice(0, rows.held)))
    with torch.inference_mode():
        indices, lengths = _rounds(X, norms, blocks)
        lost = unresolved(norms, indices, lengths).any(1).nonzero()[:, 0]
        if len(lost):
            mask = None if rows.mask is None else rows.mask[lost]
            residuals = ExplicitResiduals(X[lost], norms[lost], blocks.rank)
            indices[lost] = run_steps(residuals, blocks(lost), mask).indices
    return indices.clone()


def _rounds(X: Tensor, norms: Tensor, blocks: Blocks) -> tuple[Tensor, Tensor]:
    """The pivots, and their squared residuals. Members leave as they finish."""
    batch, _, width = X.shape
    rank = blocks.rank
    # One further place takes the candidates that are not kept.
    indices = torch.zeros(batch, rank + 1, dtype=torch.int64, device="cpu")
    found = norms.new_zeros(batch, rank + 1)
    sizes = torch.tensor(blocks.sizes, device="cpu")
    levels = norms.new_tensor(blocks.levels)
    members = torch.arange(batch, device="cpu")
    taken = torch.zeros_like(indices[:, :1])
    least = least_pivot(norms)
    weights = norms
    basis = X.new_empty(batch, 0, width)
    for number in range(rank):
        keys = weights if blocks.clocks is None else weights / blocks.clocks(number)[members]
        size = sizes[taken]
        is_even = bool(size.min() == size.max())
        candidates = keys.topk(int(size.max()), sorted=not is_even).indices
        places = torch.arange(candidates.shape[1], device="cpu")
        panel = gather_rows(X, candidates)
        if number:
            panel = panel - plain_inner_products(panel, basis) @ basis
        if not is_even:
            panel = panel * (places < size)[:, :, None]
        room = torch.minimum(rank - taken, size)
        order, lower, lengths, is_kept = _filtered(panel, levels[taken], room, least[members])
        pivots = candidates.gather(1, order)
        slots = torch.where(is_kept, taken + places[: order.shape[1]], rank)
        indices[members[:, None], slots] = pivots
        found[members[:, None], slots] = lengths
        taken = taken + is_kept.sum(1, keepdim=True)
        # One whose first pivot is rounding is lost anyway.
        going = ((taken < rank) & (lengths[:, :1] >= least[members]))[:, 0].nonzero()[:, 0]
        if not len(going):
            break
        state = [X, weights, basis, members, taken, panel, order, lower, is_kept, pivots]
        if len(going) < len(members):
            state = [each.index_select(0, going) for each in state]
        X, weights, basis, members, taken, panel, order, lower, is_kept, pivots = state
        vectors = _orthonormal(gather_rows(panel, order), gather_rows(lower, order), is_kept)
        basis = torch.cat([basis, vectors], 1)
        removed = squared_norms(plain_inner_products(X, vectors))
        weights = (weights - removed).clamp_min_(least_weight(weights.dtype)) * (weights > 0)
        weights.scatter_(1, torch.where(is_kept, pivots, pivots[:, :1]), 0.0)
    return indices[:, :rank], found[:, :rank]


def _filtered(
    panel: Tensor, levels: Tensor, room: Tensor, least: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Pivoted Cholesky of a block: the order, the factor, the pivots' lengths, and which pass."""
    gram = plain_inner_products(panel, panel)
    left = gram.diagonal(dim1=1, dim2=2).real
    trace = left.sum(1, keepdim=True)
    bars = levels * trace
    offsets = torch.arange(len(gram), device="cpu")[:, None] * gram.shape[1]
    all_rows = gram.flatten(0, 1)
    order, rows, lengths = [], [], []
    for step in range(int(room.max())):
        if step and step % _UNCHECKED_STEPS == 0 and (left.sum(1, keepdim=True) <= bars).all():
            break
        length, pivot = left.max(1, keepdim=True)
        row = all_rows.index_select(0, (pivot + offsets).view(-1))
        row *= torch.maximum(length, least).rsqrt_()
        gram.addcmul_(row.conj()[:, :, None], row[:, None], value=-1)
        order.append(pivot)
        rows.append(row)
        lengths.append(length)
    factor = torch.stack(rows, 1)
    removed = squared_norms(factor)
    steps = torch.arange(len(rows), device="cpu")
    passes = (trace - removed.cumsum(1) + removed > bars) | (steps == 0)
    is_kept = (passes & (steps < room)).cummin(1).values
    return torch.cat(order, 1), factor.mH.resolve_conj(), torch.cat(lengths, 1), is_kept


def _orthonormal(panel: Tensor, lower: Tensor, is_kept: Tensor) -> Tensor:
    """A basis of the kept candidates, with zero rows for the others."""
    count = int(is_kept.sum(1).max())
    is_kept = is_kept[:, :count, None]
    identity = torch.eye(count, dtype=lower.dtype, device="cpu")
    lower = torch.where(is_kept, lower[:, :count, :count], identity)
    inverse = torch.linalg.solve_triangular(lower, identity, upper=False)
    return (inverse * is_kept).nan_to_num(0, 0, 0) @ panel[:, :count]
