"""Improve a finished skeleton on samples of the rows, without a pass over X."""

import torch
from torch import Tensor

from ..._numerics.basis import Basis
from ..._numerics.memory import from_host, to_host
from ..._numerics.panel import invert_lower
from ..._numerics.precision import squared_norms
from ..._numerics.products import inner_products, multiply
from ..._numerics.rows import TensorRows
from ..base import Request
from ..blockwise import CPQR
from .elimination import swap_pass
from .sampler import Sampler

# A new skeleton costs a further pass over X, so it must lower the squared error by this share.
_LEAST_PROGRESS = 0.005


def improve(sampler: Sampler, given: int, rounds: int) -> Basis:
    """The state's own basis, or that of a better skeleton with the same first ``given`` rows."""
    state = sampler.state
    state.sweep()
    basis = _swap_rounds(sampler, state.basis, given, rounds)
    is_small = state.rows.count <= basis.size + sampler.candidates + sampler.probes
    if is_small or basis is not state.basis:
        # Swaps can stall where pivoting by norm, which favours volume, does better.
        rival = _confirmed(sampler, basis, _by_norm(sampler, basis, given))
        if rival is not basis:
            return _swap_rounds(sampler, rival, given, rounds)
    return basis


def _swap_rounds(sampler: Sampler, basis: Basis, given: int, rounds: int) -> Basis:
    for _ in range(rounds):
        previous, basis = basis, _confirmed(sampler, basis, _by_swaps(sampler, basis, given))
        if basis is previous:
            break
    return basis


def _by_swaps(sampler: Sampler, basis: Basis, given: int) -> Tensor:
    rows, rank = basis.rows, basis.size
    listed = torch.cat([basis.indices, sampler.draw_candidates(basis.indices)], dim=1)
    probes = torch.cat([rows.take(listed), sampler.draw_probes(listed)], dim=1)
    probes *= from_host(sampler.unit_scale(), rows.norms)
    duals, candidates = _duals(basis, probes[:, :rank]), probes[:, rank : listed.shape[1]]
    vectors = torch.cat([duals, basis.residuals(basis.residuals(candidates))], dim=1)
    gram = rows.shared(inner_products(vectors, vectors))
    gram[:, :rank, :rank] *= -1
    gram[:, rank:, :rank] = rows.shared(inner_products(candidates, duals))
    gram[:, :rank, rank:] = gram[:, rank:, :rank].mH
    energy = sampler.energy(vectors, probes)
    holders = swap_pass(gram.numpy(), energy.numpy(), rank, given, torch.finfo(rows.dtype).eps)
    return listed.gather(1, torch.from_numpy(holders).to(rows.device))


def _by_norm(sampler: Sampler, basis: Basis, given: int) -> Tensor:
    """Greedy pivots of a sample, found on the host since each takes a step of its own."""
    rows = basis.rows
    listed = torch.cat([basis.indices, sampler.draw_candidates(basis.indices, sampler.probes)], 1)
    initial = torch.arange(given, device="cpu").expand(rows.batch, -1) if given else None
    found = CPQR().select(TensorRows(rows.take(listed).cpu()), Request(basis.size, None, initial))
    return listed.gather(1, rows.agree(found.indices).to(rows.device))


def _confirmed(sampler: Sampler, basis: Basis, indices: Tensor) -> Basis:
    """The trial skeleton, for the members where fresh probes show that it is better."""
    rows = basis.rows
    trial = Basis.of(rows, indices)
    # No probe may be a pivot of just one side: its weight would exaggerate the difference.
    both = torch.cat([basis.indices, indices], dim=1)
    is_new = (indices.cpu()[:, :, None] != basis.indices.cpu()[:, None]).all(2)
    exact = rows.take(both)
    exact[:, basis.size :] *= is_new[:, :, None].to(rows.device)
    probes = torch.cat([exact, sampler.draw_probes(both)], dim=1)
    before, after = (
        rows.shared(squared_norms(side.residuals(probes)).sum(1)) for side in (basis, trial)
    )
    better = (after < (1 - _LEAST_PROGRESS) * before) & ~sampler.state.exhausted()
    if better.all() or not better.any():
        return trial if better.any() else basis
    return Basis.of(rows, indices.where(better.to(rows.device)[:, None], basis.indices))


def _duals(basis: Basis, skeleton: Tensor) -> Tensor:
    """For each pivot, the unit vector in the skeleton's span that is orthogonal to the others."""
    lower = to_host(inner_products(skeleton, basis.vectors)).tril()
    inverse = invert_lower(lower + torch.diag_embed(lower.diagonal(dim1=1, dim2=2) == 0)).mH
    inverse = (inverse / torch.linalg.vector_norm(inverse, dim=2, keepdim=True)).nan_to_num(0)
    return multiply(from_host(inverse, skeleton), basis.vectors)
