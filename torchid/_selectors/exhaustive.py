"""Blocks that hold every row, for a large batch of small matrices.

Sampling saves passes over a matrix. Here a pass is cheap and a step serves the whole batch,
so each pivot can be the best of all rows, which leaves less error.
"""

import torch
from torch import Tensor

from .._numerics.candidates import PivotCandidates
from .._numerics.factorization import Factorization
from .._numerics.precision import squared_magnitudes, squared_norms
from .._numerics.products import plain_inner_products
from .._numerics.rows import gather_rows
from .base import PivotRequest
from .pivoting import Pivoting

FEW_ROWS = 256
_FEW_ENTRIES = 1 << 14
_LARGE_BATCH = 32
# Each pivot takes a pass, which at higher ranks costs more than the lower error is worth.
_LOW_RANK = 32
# Pivots are found in single precision, which can rank squared norms down to this share.
_RESOLVED = 1e-4
_UNCHECKED_STEPS = 8


class Exhaustive(Pivoting):
    @staticmethod
    def suits(shape: tuple[int, ...], rank: int) -> bool:
        batch, count, width = shape
        is_small = count <= FEW_ROWS and count * width <= _FEW_ENTRIES
        return is_small and rank <= _LOW_RANK and batch >= _LARGE_BATCH

    def propose(self, state: Factorization, request: PivotRequest) -> PivotCandidates:
        assert request.rank is not None
        rows = state.rows
        basis = state.basis
        block = basis.residuals(rows.prepare(rows.read(slice(None))))
        if basis.size:
            lengths = squared_norms(block)
        else:
            lengths = state.norms
        scale = lengths.amax(1, keepdim=True).clamp_min(torch.finfo(lengths.dtype).tiny)
        if basis.size:
            block = block * scale.rsqrt()[:, :, None]
            lengths = lengths / scale
        block = block.to(torch.complex64 if block.is_complex() else torch.float32)
        lengths = lengths.to(torch.float32, copy=True)
        rows.put(lengths, basis.indices, -torch.inf)
        return PivotCandidates(_greedy_pivots(block, lengths, request.rank - basis.size))

    def keep(
        self, state: Factorization, candidates: PivotCandidates, room: int, request: PivotRequest
    ) -> None:
        state.basis.extend_all(state.basis.panel(candidates.indices), repivot=True)


def _greedy_pivots(block: Tensor, lengths: Tensor, most: int) -> Tensor:
    """Pivoted Cholesky of the rows' Gram matrix, for as long as every member resolves it."""
    batch, count, _ = block.shape
    least = _RESOLVED * lengths.amax(1, keepdim=True)
    columns = block.new_empty(batch, most, count)
    pivots = []
    resolved = []
    for step in range(most):
        length, pivot = lengths.max(1, keepdim=True)
        pivots.append(pivot)
        resolved.append((length >= least).all())
        if step == most - 1 or (step and step % _UNCHECKED_STEPS == 0 and not resolved[-1]):
            break
        column = plain_inner_products(gather_rows(block, pivot), block)
        if step:
            done = columns[:, :step]
            column = column - plain_inner_products(gather_rows(done.mT, pivot).conj(), done.mH)
        columns[:, step] = column[:, 0] * torch.where(length > least, length.rsqrt(), 0.0)
        lengths = (lengths - squared_magnitudes(columns[:, step])).scatter(1, pivot, -torch.inf)
    return torch.cat(pivots[: max(int(torch.stack(resolved).sum()), 1)], dim=1)
