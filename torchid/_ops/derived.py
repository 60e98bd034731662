"""Factorisations built on skeletons: CUR and pivoted QR."""

import math

import torch
from torch import Tensor

from .._eager import eager
from .._numerics.precision import full_precision, squared_norms
from .._numerics.rows import gather_rows
from .._results import CURDecomposition, PivotedQR, exact_product
from .._selectors import Request, Selector
from .._storage.arrays import Array, as_tensor
from .decomposition import skeleton_indices, warn_if_unmet
from .inputs import Problem, as_problem, check_stopping_rule


@eager
def cur(
    X: Array,
    rank: int | None = None,
    *,
    rtol: float | None = None,
    method: str | Selector = "rbrp",
    generator: torch.Generator | None = None,
) -> CURDecomposition:
    """``X ≈ C @ U @ R`` from k of its columns and k of its rows, with U = C⁺ X R⁺.

    The arguments are those of `interpolative`. U is as ill-conditioned as X's
    retained spectrum, which limits a CUR's accuracy to about the square root of
    the machine epsilon on a decaying one; a smaller ``rtol`` warns.
    """
    problem = as_problem(as_tensor(X, "X"))
    limit = _check_rank(problem, rank, rtol)
    source = problem.unbatch(_tensor(problem)).detach()
    # The CUR's squared error is at most the sum of the two one-sided ones.
    side_rtol = None if rtol is None else rtol / math.sqrt(2)

    def choose(dim: int, size: int | None, tolerance: float | None, given: Tensor | None) -> Tensor:
        return skeleton_indices(
            source, size, rtol=tolerance, method=method, dim=dim, generator=generator, initial=given
        )

    sides = {dim: choose(dim, rank, side_rtol, None)[..., :limit] for dim in (-2, -1)}
    size = max(chosen.shape[-1] for chosen in sides.values())
    rows, columns = (
        chosen if chosen.shape[-1] == size else choose(dim, size, None, chosen)
        for dim, chosen in sides.items()
    )
    flat_rows, flat_columns = rows.reshape(-1, size), columns.reshape(-1, size)
    scaled, scale = _scaled(problem)
    C, R = gather_rows(scaled.mT, flat_columns).mT, gather_rows(scaled, flat_rows)
    U = exact_product(_truncated_inverse(C), scaled, _truncated_inverse(R))
    if rtol is not None and len(scaled):
        with torch.no_grad():
            rounded = (U * scale).to(problem.dtype).to(U.dtype) / scale
            residual = squared_norms(scaled - exact_product(C, rounded, R)).sum(1)
            error = (residual / squared_norms(scaled).sum(1).clamp_min(1e-30)).sqrt()
        warn_if_unmet(error, size, Request(rank, rtol), problem.dtype)
    return CURDecomposition(
        problem.orient(gather_rows(_tensor(problem).mT, flat_columns).mT),
        problem.orient(U * scale),
        problem.orient(gather_rows(_tensor(problem), flat_rows)),
        rows,
        columns,
    )


@eager
def pivoted_qr(
    X: Array,
    rank: int | None = None,
    *,
    rtol: float | None = None,
    method: str | Selector = "cpqr",
    generator: torch.Generator | None = None,
) -> PivotedQR:
    """``X[:, permutation] ≈ Q @ R``: Q (..., n, k) orthonormal, R (..., k, d) upper trapezoidal.

    The arguments are those of `interpolative`; with neither ``rank`` nor ``rtol``
    the factorisation is complete. ``method="rbrp"`` is much faster than the
    default, but R's diagonal then decreases only roughly.
    """
    problem = as_problem(as_tensor(X, "X"))
    count, width = problem.rows.count, problem.rows.width
    if rank is None and rtol is None:
        rank = min(count, width)
    limit = _check_rank(problem, rank, rtol)
    pivots = skeleton_indices(
        _tensor(problem), rank, rtol=rtol, method=method, dim=-1, generator=generator
    )[:, :limit]
    size = pivots.shape[1]
    places = torch.arange(width, device=pivots.device).repeat(len(pivots), 1)
    permutation = places.scatter(1, pivots, places[:, :size] - size).argsort(dim=1)
    scaled, scale = _scaled(problem)
    permuted = gather_rows(scaled.mT, permutation).mT
    Q = _orthonormal_columns(permuted[:, :, :size].cpu()).to(scaled.device)
    R = exact_product(Q.mH, permuted).triu() / scale
    return PivotedQR(problem.orient(Q), problem.orient(R), problem.unbatch(permutation))


def _check_rank(problem: Problem, rank: int | None, rtol: float | None) -> int:
    check_stopping_rule(rank, rtol)
    limit = min(problem.rows.count, problem.rows.width)
    if rank is not None and rank > limit:
        raise ValueError(
            f"rank is {rank}, but X is {problem.rows.count} × {problem.rows.width}. "
            f"Use a rank of at most {limit}."
        )
    return limit


def _tensor(problem: Problem) -> Tensor:
    assert problem.tensor is not None
    return problem.tensor


def _scaled(problem: Problem) -> tuple[Tensor, Tensor | float]:
    """X in the working dtype and at a safe scale, with its history, and that scale."""
    rows = problem.rows
    if rows.batch:
        _ = rows.norms  # Fixes the scale.
    return rows.prepare(_tensor(problem)), 1.0 if rows.scale is None else rows.scale[:, None, None]


def _truncated_inverse(matrices: Tensor) -> Tensor:
    """Keeping a singular value σ costs eps / σ in C U R and dropping it costs σ: cut near √eps."""
    cutoff = math.sqrt(torch.finfo(matrices.dtype).eps) / 8
    host = matrices.cpu()
    with full_precision(host.device):
        return torch.linalg.pinv(host, rtol=cutoff).to(matrices.device)


def _orthonormal_columns(columns: Tensor) -> Tensor:
    """Q of a QR. Dependent columns become constants first, or the gradient would be infinite."""
    with torch.no_grad():
        lengths = torch.linalg.vector_norm(columns, dim=1)
        diagonal = torch.linalg.qr(columns, mode="r").R.diagonal(dim1=1, dim2=2).abs()
        dependent = diagonal <= 8 * torch.finfo(columns.dtype).eps * lengths
    if dependent.any():
        fixed = torch.Generator().manual_seed(0)
        filler = torch.randn(columns.shape[1:], dtype=columns.dtype, device="cpu", generator=fixed)
        columns = torch.where(dependent[:, None], filler, columns)
    return torch.linalg.qr(columns).Q
