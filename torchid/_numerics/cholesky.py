"""Blockwise pivoted Cholesky, A ≈ Gᴴ G, which reads only the diagonal and the rows that it needs.

Members of a batch take their blocks together, and each keeps as many pivots as it would alone.
"""

from collections.abc import Iterator
from typing import Protocol

import torch
from torch import Tensor

from .cholesky_blocks import BlockRule, factor_block
from .memory import allocate, from_host, to_host
from .panel import invert_lower
from .precision import squared_magnitudes
from .rows import gather_rows

# A residual this many roundings of its diagonal entry is noise.
_SPENT_ROUNDINGS = 32
_CPU_CHUNK_ENTRIES = 1 << 18
_DEVICE_CHUNK_ENTRIES = 1 << 24
_FIRST_CAPACITY = 128
_STRIP = 64


class Semidefinite(Protocol):
    """A batch of matrices (B, n, n), served in the working dtype."""

    diagonal: Tensor  # (B, n), real
    dtype: torch.dtype

    def block(self, indices: Tensor) -> Tensor:
        """(B, b, b), at ``indices`` (B, b)."""

    def rows(self, indices: Tensor, span: slice) -> Tensor:
        """(B, b, m), those rows at the columns in ``span``."""

    def check_residuals(self, residuals: Tensor, misfits: Tensor) -> None:
        """Raises if ``residuals`` are too negative, or ``misfits`` too large, to be rounding."""


class PartialCholesky:
    """``factor`` is G (B, k, n), with rows of zeros past a member's ``sizes``.

    All else is on the host, in double precision: ``left`` (B, n) is the residual's diagonal, and
    ``removed`` (B, k) what each pivot took off its sum. A residual under ``floor`` gets no pivot.
    """

    def __init__(self, matrix: Semidefinite, floor: float = 0.0) -> None:
        self.matrix = matrix
        self.left = to_host(matrix.diagonal).clone()
        self.trace = self.left.sum(1, keepdim=True)
        self.batch, self.count = self.left.shape
        self.device = matrix.diagonal.device
        self.sizes = torch.zeros_like(self.trace, dtype=torch.int64)
        self.indices = self.sizes[:, :0]
        self.removed = self.trace[:, :0]
        self.factor = torch.empty(self.batch, 0, self.count, dtype=matrix.dtype, device=self.device)
        limits = torch.finfo(matrix.dtype)
        self._rounding = _SPENT_ROUNDINGS * limits.eps * self.left.abs() + limits.tiny
        self._floors = self._rounding.clamp_min(floor)

    def grow(self, rule: BlockRule, rank: int, rtol: float | None = None) -> None:
        """Until each member has ``rank`` pivots, meets ``rtol``, or has only noise left."""
        self._reserve(rank if rtol is None else min(rank, _FIRST_CAPACITY))
        rounds = 0
        while True:
            weights = self.left * (self.left > self._floors)
            room = (rank - self.sizes) * weights.any(1, keepdim=True)
            if rtol is not None:
                room *= self.left.abs().sum(1, keepdim=True) > rtol * self.trace
            if not room.any():
                break
            self._add_block(rule, rule.propose(weights, rounds), room)
            rounds += 1
        self.factor[:, int(self.sizes.max()) :] = 0

    def errors(self) -> Tensor:
        """(B, k): the share of the trace that is left after each pivot."""
        # Summed from the end, where the terms are small, so that nothing cancels.
        terms = torch.cat([self.removed[:, 1:], self.left.abs().sum(1, keepdim=True)], 1)
        return terms.flip(1).cumsum(1).flip(1) / torch.where(self.trace > 0, self.trace, 1.0)

    def _add_block(self, rule: BlockRule, candidates: Tensor, room: Tensor) -> None:
        placed = candidates.to(self.device)
        known = gather_rows(self.factor[:, : int(self.sizes.max())].mT, placed).conj_physical()
        gram = to_host(self.matrix.block(placed)) - to_host(known) @ to_host(known).mH
        fresh = gram.diagonal(dim1=1, dim2=2).real
        misfits = (fresh - self.left.gather(1, candidates)).abs()
        self.matrix.check_residuals(fresh, misfits)
        # A pivot may be proposed again where too few rows are left, and must stay spent.
        self._raise_floors(misfits * self._floors.gather(1, candidates).isfinite(), candidates)
        self.left.scatter_(1, candidates, torch.minimum(fresh, self.left.gather(1, candidates)))
        floors = self._floors.gather(1, candidates)
        order, lower, is_kept = factor_block(gram, floors, room, rule)
        if is_kept.any():
            known = gather_rows(known, order.to(self.device))
            whitening = invert_lower(lower) * is_kept[:, :, None]
            self._extend(candidates.gather(1, order), is_kept, known, from_host(whitening, known))

    def _extend(self, pivots: Tensor, is_kept: Tensor, known: Tensor, whitening: Tensor) -> None:
        """The kept pivots lead in each member. ``known`` are their columns of G, conjugated."""
        count, done = pivots.shape[1], known.shape[2]
        self._reserve(int((self.sizes + is_kept.sum(1, keepdim=True)).max()))
        members, places = is_kept.nonzero(as_tuple=True)
        slots = self.sizes[members, 0] + places
        placed = pivots.to(self.device)
        taken = torch.empty_like(self.matrix.diagonal)
        removed = taken.new_zeros(pivots.shape)
        for span in self._spans(count):
            rows = self.matrix.rows(placed, span)
            if done:
                rows = torch.baddbmm(rows, known, self.factor[:, :done, span], alpha=-1)
            if self.batch == 1:
                place = self.factor[0, done : done + count, span]
                rows = _lower_times(whitening[0], rows[0], place)[None]
            else:
                rows = torch.bmm(whitening, rows)
                self.factor[members, slots, span] = rows[members, places]
            squares = squared_magnitudes(rows)
            taken[:, span] = squares.sum(1)
            removed += squares.sum(2)
        self.left -= to_host(taken)
        self.indices[members, slots] = pivots[members, places]
        self.removed[members, slots] = to_host(removed)[members, places]
        self.sizes = self.sizes + is_kept.sum(1, keepdim=True)
        self.matrix.check_residuals(self.left, self.left.gather(1, pivots).abs() * is_kept)
        self.left[members, pivots[members, places]] = 0
        self._floors[members, pivots[members, places]] = torch.inf
        self._raise_floors(-self.left, None)

    def _raise_floors(self, faults: Tensor, at: Tensor | None) -> None:
        """A kernel may be far noisier than its dtype. Pivots within that noise would amplify it."""
        rounding = self._rounding if at is None else self._rounding.gather(1, at)
        noise = (faults * (faults > rounding)).amax(1, keepdim=True)
        self._floors = torch.maximum(self._floors, 2 * noise)

    def _reserve(self, size: int) -> None:
        held = self.factor.shape[1]
        if size <= held:
            return
        size = min(max(size, held + held // 2), self.count)
        factor = allocate((self.batch, size, self.count), self.factor.dtype, self.device)
        factor[:, :held] = self.factor
        if self.batch > 1:
            # A member that lags behind is multiplied by the rows that it has yet to fill.
            factor[:, held:] = 0
        self.factor = factor
        self.indices = torch.nn.functional.pad(self.indices, (0, size - held))
        self.removed = torch.nn.functional.pad(self.removed, (0, size - held))

    def _spans(self, rows: int) -> Iterator[slice]:
        """On a CPU, a chunk stays in cache through all of a kernel's elementwise steps."""
        entries = _CPU_CHUNK_ENTRIES if self.device.type == "cpu" else _DEVICE_CHUNK_ENTRIES
        step = max(256, entries // (self.batch * rows))
        for start in range(0, self.count, step):
            yield slice(start, start + step)


def _lower_times(lower: Tensor, rows: Tensor, product: Tensor) -> Tensor:
    """Into ``product``, in strips that skip most of the zeros."""
    for start in range(0, len(lower), _STRIP):
        stop = start + _STRIP
        product[start:stop].addmm_(lower[start:stop, :stop], rows[:stop], beta=0)
    return product
