"""The blockwise pivoting loop (the paper's Algorithm 2) that all adaptive selectors share."""

from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar

import torch
from torch import Tensor

from .._numerics.blocks import Blocks, pivot_by_rounds
from .._numerics.candidates import PivotCandidates
from .._numerics.factorization import Factorization, factor_rows
from .._numerics.rows import Rows, TensorRows
from .._numerics.stepwise import RuleFor, pivot_by_steps
from .base import PivotRequest, Selection, Selector

# Only a sweep reveals the error, so pending pivots may overshoot a tolerance.
_MAX_UNCHECKED_PIVOTS = 64
# A pass for each pivot costs no more than blocks do up to this rank, and so many multiply-adds.
_LOW_RANK = 64
_LITTLE_WORK = 1 << 23
# Up to this many for a member, a CPU does better with a batch than with its members in turn.
_SOME_WORK = 1 << 25
# On an accelerator, a batch of matrices up to this size takes less time than waiting for blocks.
_FEW_ENTRIES = 1 << 21


class Pivoting(Selector):
    """Subclasses say how a block of candidates is proposed and which of them are kept."""

    stops_at_tolerance: ClassVar[bool] = True
    streams: ClassVar[bool] = True
    default_interpolation: ClassVar[str] = "factor"
    depends_on_blocks: ClassVar[bool] = True  # Whether it matters where a block is cut short.

    @abstractmethod
    def propose(self, state: Factorization, request: PivotRequest) -> PivotCandidates:
        """Candidates (B, b), none of them a pivot yet. May sweep."""

    @abstractmethod
    def keep(
        self, state: Factorization, candidates: PivotCandidates, room: int, request: PivotRequest
    ) -> None:
        """Add between 1 and ``room`` of the candidates to the basis."""

    def rule(self, rows: Rows, rank: int, request: PivotRequest) -> RuleFor | None:
        """The same method, as one pivot a step for a whole batch, if it can be put so."""
        return None

    def select(self, rows: Rows, request: PivotRequest) -> Selection:
        """A member gets the same rows, or the same law, whatever stands beside it."""
        rank = request.rank or rows.count
        if request.rtol is not None:
            rank = min(rank, max(rows.width, request.given))
        rule = None
        if self._suits_steps(rows, rank, request):
            rule = self.rule(rows, rank, request)
        if isinstance(rule, Blocks) and rows.device.type == "cpu" and request.initial is None:
            found = Selection(pivot_by_rounds(rows, rule))
        elif rule is not None:
            steps = pivot_by_steps(rows, rank, rule, request.initial)
            found = Selection(steps.indices, steps=steps)
        elif rows.batch > 1 and self.depends_on_blocks:
            found = Selection(self._in_turn(rows, request))
        else:
            return self.by_blocks(rows, request)
        if request.rtol is None:
            return found
        state = factor_rows(rows, found.indices, keep_factor=request.keep_factor)
        return self.conclude(state, request)

    def _suits_steps(self, rows: Rows, rank: int, request: PivotRequest) -> bool:
        """A small file is read whole, so that a seed chooses the same rows as in memory."""
        if rows.spans_processes:
            return False
        entries = rows.count * rows.width
        is_small = rank <= _LOW_RANK and entries * rank <= _LITTLE_WORK
        if rows.batch == 1:
            return is_small and request.rtol is None
        if rows.device.type != "cpu":
            return is_small or entries <= _FEW_ENTRIES
        return entries * rank <= _SOME_WORK

    def by_blocks(self, rows: Rows, request: PivotRequest) -> Selection:
        return self.conclude(self.grow(rows, request), request)

    def _in_turn(self, rows: Rows, request: PivotRequest) -> Tensor:
        """In a batch, every member's block would end with the shortest."""
        _ = rows.norms  # Names the member that holds NaN.
        members = [TensorRows(each[None]) for each in rows.read(slice(None))]
        found = []
        for place, member in enumerate(members):
            initial = None if request.initial is None else request.initial[place : place + 1]
            own = replace(request, initial=initial, keep_factor=False)
            found.append(self.by_blocks(member, own).indices)
        longest = max(indices.shape[1] for indices in found)
        for place, member in enumerate(members):
            if found[place].shape[1] < longest:
                further = PivotRequest(longest, initial=found[place], generator=request.generator)
                found[place] = self.by_blocks(member, further).indices
        return torch.cat(found)

    def grow(self, rows: Rows, request: PivotRequest) -> Factorization:
        rank = request.rank
        rtol = request.rtol
        state = Factorization(
            rows, keep_factor=request.keep_factor, rank=rank if rtol is None else None
        )
        if request.initial is not None:
            state.basis.add_rows(request.initial)
        limit = rank or rows.count
        while state.basis.size < limit:
            if rtol is not None and state.pending >= _MAX_UNCHECKED_PIVOTS:
                state.sweep()
            candidates = self.propose(state, request)
            if rtol is not None and _is_finished(state, rtol):
                break
            self.keep(state, candidates, limit - state.basis.size, request)
        return state

    def conclude(self, state: Factorization, request: PivotRequest) -> Selection:
        if request.rtol is None and not request.keep_factor:
            return Selection(state.basis.indices)
        state.sweep()
        size = state.basis.size
        if request.rtol is not None:
            size = max(request.given, _shortest_prefix(state, request.rtol))
        return Selection(state.basis.indices[:, :size], state)


def _is_finished(state: Factorization, rtol: float) -> bool:
    if state.pending or not state.swept:
        return False
    return bool((state.meets(rtol)[:, -1] | state.exhausted()).all())


def _shortest_prefix(state: Factorization, rtol: float) -> int:
    """A member that cannot meet ``rtol`` needs every pivot that added a direction."""
    meets = state.meets(rtol)
    positions = torch.arange(1, state.swept + 1, device="cpu")
    last_live = (positions * state.basis.live).amax(1).clamp_min(1)
    return int(torch.where(meets[:, -1], (~meets).sum(1) + 1, last_live).max())
