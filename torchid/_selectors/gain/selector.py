"""Greedy picks by gain, in blocks."""

from dataclasses import dataclass

import torch

from ..._numerics.candidates import PivotCandidates
from ..._numerics.factorization import Factorization
from ..._numerics.memory import from_host
from ..._numerics.precision import squared_norms
from ..._numerics.products import inner_products
from ..._numerics.rows import Rows
from ..base import PivotRequest, Selection, check_count
from ..pivoting import Pivoting
from .elimination import greedy_order
from .sampler import Sampler
from .swaps import improve

_SPENT_ROUNDINGS = 8


@dataclass(frozen=True)
class Gain(Pivoting):
    """The most accurate selector, at a small multiple of RBRP's cost on a tall matrix.

    A residual row v lowers the squared error by its gain ‖R vᴴ‖² / ‖v‖², where R
    is the residual. Each block draws ``candidates`` rows as RBRP does, adds the
    largest ones, estimates their gains on ``probes`` further rows, and picks up
    to ``block_size`` of them greedily.

    Greedy picks are short-sighted before a gap in the spectrum. When the rank alone is
    given, up to ``swap_rounds`` rounds then replace pivots by better candidates.

    Args:
        block_size: The most pivots that one step picks.
        candidates: How many rows each step draws to pick from.
        probes: How many further rows the gains are estimated on.
        swap_rounds: The most rounds of swaps. With 0 there are none.

    Example:
        >>> import torch, torchid
        >>> torchid.interpolative(torch.randn(50, 8), 3, method=torchid.Gain()).rank
        3
    """

    block_size: int = 32
    candidates: int = 512
    probes: int = 1024
    swap_rounds: int = 4

    def __post_init__(self) -> None:
        for name in ("block_size", "candidates", "probes"):
            check_count(name, getattr(self, name))
        check_count("swap_rounds", self.swap_rounds, least=0)

    def select(self, rows: Rows, request: PivotRequest) -> Selection:
        state = self.grow(rows, request)
        has_choice = request.given < state.basis.size < min(rows.count, rows.width)
        if request.rtol is None and self.swap_rounds and has_choice:
            indices = improve(self._sampler(state, request), request.given, self.swap_rounds)
            if indices is not state.basis.indices:
                return Selection(indices)
        return self.conclude(state, request)

    def propose(self, state: Factorization, request: PivotRequest) -> PivotCandidates:
        state.sweep()
        return PivotCandidates(self._sampler(state, request).draw_candidates(state.basis.indices))

    def keep(
        self, state: Factorization, candidates: PivotCandidates, room: int, request: PivotRequest
    ) -> None:
        basis = state.basis
        sampler = self._sampler(state, request)
        rows = state.rows
        indices = candidates.indices
        count = candidates.indices.shape[1]
        block = rows.take(indices)
        eps = torch.finfo(rows.dtype).eps
        residuals = basis.residuals(block)
        original = squared_norms(block)
        # One projection leaves rounding errors along the basis, which matter once little is left.
        if not rows.agree((squared_norms(residuals) >= 1e3 * eps * original).all()):
            residuals = basis.residuals(residuals)
        is_live = squared_norms(residuals) > (_SPENT_ROUNDINGS * eps) ** 2 * original
        others = basis.residuals(sampler.draw_probes(torch.cat([basis.indices, indices], dim=1)))
        probes = torch.cat([residuals * is_live[..., None], others], dim=1)
        vectors = probes.mul_(from_host(sampler.unit_scale(), state.norms))[:, :count]
        gram = rows.on_device(inner_products(vectors, vectors))
        steps = min(self.block_size, room, count)
        order = greedy_order(gram, sampler.energy(vectors, probes), steps, eps)
        basis.extend_all(basis.panel(indices.gather(1, order)), repivot=False)

    def _sampler(self, state: Factorization, request: PivotRequest) -> Sampler:
        return Sampler(state, request.generator, self.block_size, self.candidates, self.probes)
