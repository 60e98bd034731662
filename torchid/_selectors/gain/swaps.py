"""Improve a finished skeleton on samples of the rows, without a pass over X."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._numerics.basis import Basis
from ..._numerics.greedy import unit_residual
from ..._numerics.memory import from_host, to_host
from ..._numerics.panel import invert_lower
from ..._numerics.precision import squared_norms
from ..._numerics.products import inner_products, multiply
from ..._numerics.rows import Rows, TensorRows
from ..base import PivotRequest
from ..blockwise import CPQR
from .elimination import swap_pass
from .sampler import Sampler

# A new skeleton costs a further pass over X, so it must lower the squared error by this share.
_LEAST_PROGRESS = 0.005


@dataclass(frozen=True)
class _Span:
    """A trial skeleton. Off the CPU, nothing of it goes to the host."""

    rows: Rows
    indices: Tensor
    vectors: Tensor

    @classmethod
    def of(cls, rows: Rows, indices: Tensor) -> "_Span":
        if rows.device.type == "cpu":
            return cls(rows, indices, Basis.of(rows, indices).vectors)
        vectors = rows.take(indices).clone()
        for i in range(indices.shape[1]):
            vectors[:, i : i + 1] = unit_residual(vectors[:, i : i + 1], vectors[:, :i])
        return cls(rows, indices, vectors)

    @property
    def size(self) -> int:
        return self.indices.shape[1]

    def residuals(self, block: Tensor) -> Tensor:
        return block - multiply(inner_products(block, self.vectors), self.vectors)


def improve(sampler: Sampler, given: int, rounds: int) -> Tensor:
    """The state's own indices, or a better skeleton with the same first ``given`` rows."""
    state = sampler.state
    state.sweep()
    start = _Span(state.rows, state.basis.indices, state.basis.vectors)
    basis = _swap_rounds(sampler, start, given, rounds)
    is_small = state.rows.count <= basis.size + sampler.candidates + sampler.probes
    if is_small or basis is not start:
        # Swaps can stall where pivoting by norm, which favours volume, does better.
        rival = _confirmed(sampler, basis, _by_norm(sampler, basis, given))
        if rival is not basis:
            basis = _swap_rounds(sampler, rival, given, rounds)
    return basis.indices


def _swap_rounds(sampler: Sampler, basis: _Span, given: int, rounds: int) -> _Span:
    for _ in range(rounds):
        previous = basis
        basis = _confirmed(sampler, basis, _by_swaps(sampler, basis, given))
        if basis is previous:
            break
    return basis


def _by_swaps(sampler: Sampler, basis: _Span, given: int) -> Tensor:
    rows = basis.rows
    rank = basis.size
    listed = torch.cat([basis.indices, sampler.draw_candidates(basis.indices)], dim=1)
    probes = torch.cat([rows.take(listed), sampler.draw_probes(listed)], dim=1)
    probes *= from_host(sampler.unit_scale(), rows.norms)
    duals = _duals(basis, probes[:, :rank])
    candidates = probes[:, rank : listed.shape[1]]
    vectors = torch.cat([duals, basis.residuals(basis.residuals(candidates))], dim=1)
    gram = rows.on_device(inner_products(vectors, vectors))
    gram[:, :rank, :rank] *= -1
    gram[:, rank:, :rank] = rows.on_device(inner_products(candidates, duals))
    gram[:, :rank, rank:] = gram[:, rank:, :rank].mH
    energy = sampler.energy(vectors, probes)
    holders = swap_pass(gram, energy, rank, given, torch.finfo(rows.dtype).eps)
    return listed.gather(1, holders)


def _by_norm(sampler: Sampler, basis: _Span, given: int) -> Tensor:
    """Greedy pivots of a sample."""
    rows = basis.rows
    listed = torch.cat([basis.indices, sampler.draw_candidates(basis.indices, sampler.probes)], 1)
    if given:
        initial = torch.arange(given, device=rows.device).expand(rows.batch, -1)
    else:
        initial = None
    found = CPQR().select(TensorRows(rows.take(listed)), PivotRequest(basis.size, None, initial))
    return listed.gather(1, rows.agree(found.indices))


def _confirmed(sampler: Sampler, basis: _Span, indices: Tensor) -> _Span:
    """The trial skeleton, for the members where fresh probes show that it is better."""
    rows = basis.rows
    trial = _Span.of(rows, indices)
    # No probe may be a pivot of just one side: its weight would exaggerate the difference.
    both = torch.cat([basis.indices, indices], dim=1)
    is_new = (indices[:, :, None] == basis.indices[:, None]).any(2) == 0
    exact = rows.take(both)
    exact[:, basis.size :] *= is_new[:, :, None]
    probes = torch.cat([exact, sampler.draw_probes(both)], dim=1)
    before, after = (
        rows.shared(squared_norms(side.residuals(probes)).sum(1)) for side in (basis, trial)
    )
    better = (after < (1 - _LEAST_PROGRESS) * before) & ~sampler.state.exhausted()
    if better.all() or not better.any():
        if better.any():
            return trial
        return basis
    return _Span.of(rows, indices.where(better.to(rows.device)[:, None], basis.indices))


def _duals(basis: _Span, skeleton: Tensor) -> Tensor:
    """For each pivot, the unit vector in the skeleton's span that is orthogonal to the others."""
    lower = inner_products(skeleton, basis.vectors)
    if lower.is_cpu:
        lower = to_host(lower).tril()
        inverse = invert_lower(lower + torch.diag_embed(lower.diagonal(dim1=1, dim2=2) == 0))
    else:
        inverse = torch.eye(basis.size, dtype=lower.dtype, device=lower.device).repeat(
            len(lower), 1, 1
        )
        for i in range(basis.size):  # Forward substitution.
            pivot = lower[:, i, i, None].real
            known = multiply(lower[:, i : i + 1, :i], inverse[:, :i])[:, 0] if i else 0
            inverse[:, i] = (inverse[:, i] - known) / torch.where(pivot == 0, 1.0, pivot)
    lengths = torch.linalg.vector_norm(inverse.mH, dim=2, keepdim=True)
    return multiply(from_host((inverse.mH / lengths).nan_to_num(0), skeleton), basis.vectors)
