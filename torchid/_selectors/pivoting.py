"""The blockwise pivoting loop (the paper's Algorithm 2) that all adaptive selectors share."""

from abc import abstractmethod
from typing import ClassVar

import torch

from .._numerics.candidates import PivotCandidates
from .._numerics.factorization import Factorization
from .._numerics.rows import Rows
from .base import PivotRequest, Selection, Selector

# Only a sweep reveals the error, so pending pivots may overshoot a tolerance.
_MAX_UNCHECKED_PIVOTS = 64


class Pivoting(Selector):
    """Subclasses say how a block of candidates is proposed and which of them are kept."""

    stops_at_tolerance: ClassVar[bool] = True
    streams: ClassVar[bool] = True
    default_interpolation: ClassVar[str] = "factor"

    @abstractmethod
    def propose(self, state: Factorization, request: PivotRequest) -> PivotCandidates:
        """Candidates (B, b), none of them a pivot yet. May sweep."""

    @abstractmethod
    def keep(
        self, state: Factorization, candidates: PivotCandidates, room: int, request: PivotRequest
    ) -> None:
        """Add between 1 and ``room`` of the candidates to the basis."""

    def select(self, rows: Rows, request: PivotRequest) -> Selection:
        return self.conclude(self.grow(rows, request), request)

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
