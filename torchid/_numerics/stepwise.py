"""Pivoting at a fixed rank, as k steps of fixed shape that serve a whole batch.

No member affects another, and nothing is read from an accelerator. A CPU loses nothing by
reading, so it first takes the quick way, and then redoes the members that lost their digits.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .randomness import least_weight
from .residuals import DowndatedResiduals, ExplicitResiduals, unresolved
from .rows import Rows, gather_rows

# From a step's number and the rows' weights (B, n), the pivots (B, 1). A row's weight is its
# squared residual, or a tiny one if it is spent, or zero if it is padding or was taken.
Rule = Callable[[int, Tensor], Tensor]
# A new rule for some of the members. Each time, a member gets the same random numbers.
RuleFor = Callable[[Tensor | slice], Rule]


@dataclass(frozen=True)
class Steps:
    """The indices are distinct: padding follows a member's last real row."""

    indices: Tensor  # (B, k)
    factor: Tensor  # (B, k, n)
    weights: Tensor | None  # (B, k, n), at each step, if they were asked for
    explicit: ExplicitResiduals | None  # If every member took the accurate way.


def pivot_by_steps(
    rows: Rows,
    rank: int,
    rule_for: RuleFor,
    initial: Tensor | None = None,
    keep_weights: bool = False,
) -> Steps:
    if rows.device.type != "cpu":
        rows.scale_without_reading()
    norms = rows.norms
    X = rows.prepare(rows.read(slice(0, rows.held)))
    mask = rows.mask

    def run(residuals: DowndatedResiduals | ExplicitResiduals, members: Tensor | slice) -> Steps:
        own_mask = None if mask is None else mask[members]
        given = None if initial is None else initial[members]
        return run_steps(residuals, rule_for(members), own_mask, given, keep_weights)

    if not X.is_cpu:
        return run(ExplicitResiduals(X, norms, rank), slice(None))
    quick = DowndatedResiduals(X, norms, rank)
    steps = run(quick, slice(None))
    is_lost = unresolved(norms, steps.indices, torch.cat(quick.pivot_lengths, 1))
    if mask is not None:
        is_lost &= mask.gather(1, steps.indices)
    lost = is_lost.any(1).nonzero()[:, 0]
    if len(lost):
        redone = run(ExplicitResiduals(X[lost], norms[lost], rank), lost)
        steps.indices[lost] = redone.indices
        steps.factor[lost] = redone.factor
        if steps.weights is not None and redone.weights is not None:
            steps.weights[lost] = redone.weights
    return steps


def run_steps(
    residuals: DowndatedResiduals | ExplicitResiduals,
    rule: Rule,
    mask: Tensor | None,
    initial: Tensor | None = None,
    keep_weights: bool = False,
) -> Steps:
    lengths = residuals.lengths
    least = least_weight(lengths.dtype)
    is_free = torch.ones_like(lengths) if mask is None else mask.to(lengths.dtype, copy=True)
    given = 0 if initial is None else initial.shape[1]
    pivots = []
    kept = []
    for step in range(residuals.factor.shape[1]):
        weights = residuals.lengths.clamp_min(least).mul_(is_free)
        if initial is not None and step < given:
            pivot = initial[:, step : step + 1]
        else:
            pivot = rule(step, weights)
        is_free.scatter_(1, pivot, 0.0)
        residuals.remove(step, pivot)
        pivots.append(pivot)
        if keep_weights:
            kept.append(weights)
    indices = torch.cat(pivots, 1)
    if mask is not None:
        turns = torch.arange(len(pivots), device=mask.device) - mask.sum(1, keepdim=True)
        padding = mask.int().argsort(dim=1, stable=True).gather(1, turns.clamp_min(0))
        indices = torch.where(turns < 0, indices, padding)
    return Steps(
        indices,
        residuals.factor,
        torch.stack(kept, 1) if keep_weights else None,
        residuals if isinstance(residuals, ExplicitResiduals) else None,
    )


def pivots_triangle(steps: Steps) -> tuple[Tensor, Tensor]:
    """L1 (B, k, k), the pivots' own coefficients, with a 1 for the spent; and which live."""
    lower = gather_rows(steps.factor.mT, steps.indices).tril()
    is_live = lower.diagonal(dim1=1, dim2=2) != 0
    return lower + torch.diag_embed((~is_live).to(lower.dtype)), is_live
