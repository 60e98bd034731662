"""Factorisations built on skeletons: CUR and pivoted QR."""

import math
from typing import Any

import torch
from torch import Tensor

from .._numerics.derivatives import product
from .._numerics.memory import to_host
from .._numerics.narrowing import narrowed
from .._numerics.operators import operator
from .._numerics.precision import (
    full_precision,
    result_dtype,
    squared_norms,
    without_autocast,
    working_dtype,
)
from .._numerics.products import multiply
from .._numerics.tangents import adjoint
from .._numerics.tracing import eager, on_cpu
from .._results import CURDecomposition, PivotedQR
from .._selectors import PivotRequest, Selector
from .._storage.arrays import ArrayLike
from . import calls
from .batch import Batch, take
from .calls import leave_graph
from .fitting import warn_if_unmet
from .inputs import Indices, check_stopping_rule
from .kernels import safe_scale

_CUTOFFS = 8
_SHRINKING = 0.85


def cur(
    X: ArrayLike,
    rank: int | None = None,
    *,
    rtol: float | None = None,
    method: str | Selector = "rbrp",
    generator: torch.Generator | None = None,
    initial: Indices | None = None,
    mask: ArrayLike | None = None,
) -> CURDecomposition:
    """Write ``X ≈ C @ U @ R`` from k of its columns and k of its rows, with U = C⁺ X R⁺.

    U is as ill-conditioned as the part of X's spectrum that is kept. That limits the accuracy to
    about the square root of the dtype's epsilon, so U's spectrum is cut where its rounding would
    cost more than it gains.

    Args:
        X: (..., n, d), in memory.
        rank: The k of the result, at most the smaller of n and d.
        rtol: A bound on the relative error, which then decides the rank.
        method: A selector's name, or its options.
        generator: The source of randomness. By default it is torch's global state.
        initial: (j,) or (..., j), rows already chosen. They come first and count in the rank.
        mask: (..., n), True where a row is real. Other rows are not chosen, and are zero in C.

    Returns:
        A `CURDecomposition`, with ``C`` (..., n, k), ``U`` (..., k, k) and ``R`` (..., k, d).

    Raises:
        ValueError: If ``rank`` exceeds n or d, or in the same cases as `interpolative`.

    Example:
        >>> import torch, torchid
        >>> X = torch.tensor([[3.0, 0.0], [0.0, 4.0], [3.0, 0.0]])
        >>> torch.allclose(torchid.cur(X, 2).reconstruct(), X)
        True
    """
    return (_cur_eagerly if leave_graph(rtol) else _cur)(
        X, rank, rtol, method, generator, initial, mask
    )


def _cur(
    X: ArrayLike, rank: Any, rtol: Any, method: Any, generator: Any, initial: Any, mask: Any
) -> CURDecomposition:
    batch = Batch.of(X, -2, mask, rank).for_tolerance(rtol)
    _check_rank(batch, rank, rtol)
    flipped = batch.flipped()
    # The CUR's squared error is at most the sum of the two one-sided ones.
    side_rtol = None
    if rtol is not None:
        side_rtol = rtol / math.sqrt(2)
    rows = calls.pivots(batch, rank, side_rtol, method, generator, initial)
    columns = calls.pivots(flipped, rank, side_rtol, method, generator, None)
    if rtol is not None:
        size = min(max(rows.shape[1], columns.shape[1]), *batch.X.shape[1:])
        rows, columns = (
            chosen[:, :size]
            if chosen.shape[1] >= size
            else calls.pivots(side, size, None, method, generator, side.positions(chosen))
            for side, chosen in ((batch, rows), (flipped, columns))
        )
    scale = safe_scale(batch.X)
    dtype = result_dtype(batch.X.dtype)
    scaled = batch.at_scale(scale)
    C = take(scaled.mT, columns).mT
    R = take(scaled, rows)
    # Keeping a singular value σ costs eps / σ in C U R and dropping it costs σ: cut near √eps.
    cutoff = torch.full_like(on_cpu(scale), math.sqrt(torch.finfo(scale.dtype).eps) / 8)
    if dtype != scaled.dtype:
        cutoff, is_used = best_cut(scaled, C, R, scale, dtype)
        cutoff = on_cpu(cutoff)
        C = C * is_used[:, None]
        R = R * is_used[:, :, None]
    with without_autocast(cutoff.device):
        left, right = [torch.linalg.pinv(on_cpu(m), rtol=cutoff).to(C.device) for m in (C, R)]
    U = product(left, scaled, right) * scale[:, None, None]
    if rtol is not None and len(scaled):
        with torch.no_grad():
            rounded = U.to(dtype).to(U.dtype) / scale[:, None, None]
            residual = squared_norms(scaled - product(C, rounded, R)).sum(1)
            error = (residual / squared_norms(scaled).sum(1).clamp_min(1e-30)).sqrt()
        warn_if_unmet(error.detach(), rows.shape[1], PivotRequest(rank, rtol), dtype)
    return CURDecomposition(
        flipped.orient(take(flipped.X, columns)),
        batch.orient(narrowed(U, batch.dtype)),
        batch.orient(take(batch.X, rows)),
        batch.positions(rows),
        flipped.positions(columns),
        batch.real_places(rows),
    )


def pivoted_qr(
    X: ArrayLike,
    rank: int | None = None,
    *,
    rtol: float | None = None,
    method: str | Selector = "cpqr",
    generator: torch.Generator | None = None,
    mask: ArrayLike | None = None,
) -> PivotedQR:
    """Write ``X[:, permutation] ≈ Q @ R``, with orthonormal Q and upper trapezoidal R.

    With neither ``rank`` nor ``rtol`` the factorisation is complete. ``method="rbrp"`` is faster
    than the default, but R's diagonal then decreases only roughly. Past X's numerical rank, Q's
    columns and R's rows are constants, so derivatives are those of the factors up to that rank.

    Args:
        X: (..., n, d), in memory.
        rank: The k of the result, at most the smaller of n and d.
        rtol: A bound on the relative error, which then decides the rank.
        method: A selector's name, or its options.
        generator: The source of randomness. By default it is torch's global state.
        mask: (..., n), True where a row is real. Other rows are zero in Q, and so are Q's columns
            past the number of real rows.

    Returns:
        A `PivotedQR`, with ``Q`` (..., n, k), ``R`` (..., k, d) and ``permutation`` (..., d).

    Raises:
        ValueError: If ``rank`` exceeds n or d, or in the same cases as `interpolative`.

    Example:
        >>> import torch, torchid
        >>> X = torch.tensor([[3.0, 0.0], [0.0, 4.0], [3.0, 0.0]])
        >>> Q, R, permutation = torchid.pivoted_qr(X)
        >>> torch.allclose(Q @ R, X[:, permutation], atol=1e-6)
        True
    """
    return (_qr_eagerly if leave_graph(rtol) else _qr)(X, rank, rtol, method, generator, mask)


def _qr(X: ArrayLike, rank: Any, rtol: Any, method: Any, generator: Any, mask: Any) -> PivotedQR:
    batch = Batch.of(X, -2, mask, rank).for_tolerance(rtol)
    members, count, width = batch.X.shape
    if rank is None and rtol is None:
        rank = torch.sym_min(count, width)
    _check_rank(batch, rank, rtol)
    scale = safe_scale(batch.X)
    if rtol is not None and batch.dtype != working_dtype(batch.dtype):
        rtol = math.sqrt(rtol**2 - (torch.finfo(batch.dtype).eps / 2) ** 2)  # Q and R are rounded.
    pivots = calls.pivots(batch.flipped(), rank, rtol, method, generator, None)
    if rtol is not None:
        pivots = pivots[:, :count]
    size = pivots.shape[1]
    places = torch.arange(width, device=pivots.device).repeat(members, 1)
    permutation = places.scatter(1, pivots, places[:, :size] - size).argsort(dim=1)
    permuted = take(batch.at_scale(scale).mT, permutation).mT
    columns = on_cpu(permuted[:, :, :size])
    is_new, filler = independent_columns(
        columns, None if batch.mask is None else on_cpu(batch.mask)
    )
    Q = torch.linalg.qr(torch.where(is_new[:, None], columns, filler)).Q
    Q = torch.where(is_new[:, None], Q, Q.detach()).to(pivots.device)
    is_new = is_new.to(pivots.device)
    if batch.mask is not None:
        Q = Q * batch.mask[:, :, None]
    R = product(adjoint(Q), permuted).triu() / scale[:, None, None]
    R = torch.where(is_new[:, :, None], R, R.detach())
    return PivotedQR(
        batch.orient(Q), batch.orient(narrowed(R, batch.dtype)), batch.unbatch(permutation)
    )


@operator(
    "(Tensor columns, Tensor? mask) -> (Tensor, Tensor)",
    lambda columns, _: (
        columns.new_empty(columns.shape[0], columns.shape[2], dtype=torch.bool),
        columns.new_empty(columns.shape),
    ),
)
def independent_columns(columns: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
    """Which columns add a direction, and constants for the others, whose gradient is infinite."""
    size = columns.shape[2]
    rounding = 4 * (1 + math.sqrt(size)) * torch.finfo(columns.dtype).eps
    diagonal = torch.linalg.qr(columns, mode="r").R.diagonal(dim1=1, dim2=2).abs()
    is_new = diagonal > rounding * torch.linalg.vector_norm(columns, dim=1)
    if mask is not None:
        has_room = torch.arange(size, device="cpu") < mask.sum(1, keepdim=True)
        is_new &= has_room
    filler = columns.new_zeros(columns.shape)
    if not is_new.all():
        fixed = torch.Generator().manual_seed(0)
        filler += torch.randn(columns.shape[1:], dtype=columns.dtype, device="cpu", generator=fixed)
    if mask is not None:
        filler *= mask[:, :, None] == has_room[:, None]
    return is_new.contiguous(), filler


_cur_eagerly = eager(_cur)
_qr_eagerly = eager(_qr)


def _check_rank(batch: Batch, rank: int | None, rtol: float | None) -> None:
    check_stopping_rule(rank, rtol)
    _, count, width = batch.X.shape
    if isinstance(rank, int) and any(isinstance(n, int) and rank > n for n in (count, width)):
        raise ValueError(
            f"rank is {rank}, but X is {count} × {width}. "
            f"Use a rank of at most {min(count, width)}."
        )


@operator(
    "(Tensor X, Tensor C, Tensor R, Tensor scale, ScalarType dtype) -> (Tensor, Tensor)",
    lambda X, C, R, scale, _: (
        scale.new_empty(scale.shape),
        R.new_empty(R.shape[:2], dtype=torch.bool),
    ),
)
def best_cut(
    X: Tensor, C: Tensor, R: Tensor, scale: Tensor, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """The relative cutoff (B,) and the pivots (B, k) with the least error once U is rounded.

    Shorter prefixes of the pivots are tried too, so that more rank does not do worse.
    """
    (Qc, Tc) = torch.linalg.qr(C.cpu())
    (Qr, Tr) = torch.linalg.qr(R.cpu().mH)
    with full_precision(X.device):
        core = to_host(multiply(multiply(Qc.mH.to(X.device), X), Qr.to(X.device)))
    Tc = to_host(Tc)
    Tr = to_host(Tr).mH
    factor = to_host(scale)[:, None, None]
    least = math.sqrt(torch.finfo(X.dtype).eps) / 8
    size = R.shape[1]
    trials: list[tuple[float, int]] = []
    errors: list[Tensor] = []
    while size:
        left = Tc[:, :, :size]
        right = Tr[:, :size]
        (Uc, c, Vc), (Ur, r, Vr) = (torch.linalg.svd(m, full_matrices=False) for m in (left, right))
        turned = Uc.mH @ core @ Vr.mH
        for cutoff in (least * 3**step for step in range(_CUTOFFS)):
            first, second = (torch.where(s > cutoff * s[:, :1], 1 / s, 0) for s in (c, r))
            U = Vc.mH @ (first[:, :, None] * turned * second[:, None]) @ Ur.mH
            rounded = (U * factor).to(dtype).to(U.dtype) / factor
            errors.append(squared_norms(left @ rounded @ right - core).sum(1))
            trials.append((cutoff, size))
        size = int(_SHRINKING * size)
    best = torch.tensor(trials, device="cpu")[torch.stack(errors).nan_to_num(torch.inf).argmin(0)]
    is_used = torch.arange(R.shape[1], device="cpu") < best[:, 1:]
    return best[:, 0].to(scale.dtype).contiguous().to(X.device), is_used.to(X.device)
