"""Pivoted Cholesky of a positive semidefinite matrix, or of a kernel that is never formed.

Chen, Epperly, Tropp, Webber, "Randomly pivoted Cholesky", arXiv:2207.06503.
"""

import math
from functools import partial

import torch
from torch import Tensor

from .._messages import warn
from .._numerics.cholesky import PartialCholesky
from .._numerics.cholesky_blocks import BlockRule, Filtered, Rejecting
from .._numerics.precision import full_precision
from .._numerics.randomness import clocks_from, draw
from .._numerics.tangents import adjoint, rows_at, squares, tangent
from .._numerics.tracing import eager, needs_derivative, on_cpu
from .._results import PivotedCholesky
from .._selectors import SELECTORS, Selector
from .._selectors.accelerated import ARP
from .._selectors.blockwise import CPQR, RBGP, RBRP, SRP
from .._storage.arrays import ArrayLike, as_tensor
from .inputs import check_generator, check_rank, check_stopping_rule, flattened
from .semidefinite import CheckedMatrix, DenseMatrix, Kernel, KernelMatrix

_FIRST_BLOCK = 32
_LARGEST_BLOCK = 128


@eager
def pivoted_cholesky(
    A: ArrayLike,
    rank: int | None = None,
    *,
    kernel: Kernel | None = None,
    rtol: float | None = None,
    method: str | Selector = "rbrp",
    generator: torch.Generator | None = None,
) -> PivotedCholesky:
    """Approximate a positive semidefinite matrix from a few of its columns.

    This is the Nyström approximation on the pivots. Only the diagonal, small blocks of candidates
    and the chosen columns are read. Derivatives reach ``A`` and the kernel's parameters, with the
    pivots held fixed; for them the diagonal and the columns are evaluated once more.

    Args:
        A: (..., n, n), symmetric or Hermitian. With ``kernel``, the points (..., n, d).
        rank: How many columns the factor has. Those past the matrix's numerical rank are zero.
        kernel: Takes points (..., p, d) and (..., q, d), and returns their block (..., p, q).
            It may be one of GPyTorch's.
        rtol: A bound on the result's ``error``. The fewest pivots that meet it are returned; in a
            batch, the most that any member needs. With ``rank``, whichever is reached first holds.
        method: ``"rbrp"``, ``"arp"`` (accelerated random pivoting), ``"srp"`` (sequential random
            pivoting), ``"cpqr"`` (greedy pivoting) or ``"rbgp"``, or the options of one.
        generator: The source of randomness. By default it is torch's global state.

    Returns:
        A `PivotedCholesky`, with ``factor`` (..., n, k), ``indices`` (..., k) and ``error`` (...).

    Raises:
        ValueError: If the entries that are read hold NaN, or show that the matrix is not positive
            semidefinite.

    Example:
        >>> import torch, torchid
        >>> points = torch.rand(10_000, 2, dtype=torch.float64)
        >>> gaussian = lambda P, Q: torch.exp(-torch.cdist(P, Q) ** 2)
        >>> result = torchid.pivoted_cholesky(points, kernel=gaussian, rtol=1e-6)
        >>> result.rank < 50, bool(result.error <= 1e-6)
        (True, True)
    """
    check_stopping_rule(rank, rtol)
    check_generator(generator)
    rule = _block_rule(method, rank if rtol is None else None, generator)
    source, shape, _ = flattened(as_tensor(A, "A"), -2, "A")
    if not len(source):
        raise ValueError(f"A is empty: its batch shape is {shape}. Pass at least one matrix.")
    check_rank(rank, source.shape[1], None, "rank", "A", "rows")
    with full_precision(source.device):
        matrix = _open(source, kernel, shape)
        state = PartialCholesky(matrix)
        with torch.no_grad():
            state.grow(rule, int(rank or matrix.count), rtol)
        size = _size(state, rank, rtol)
        is_real = torch.arange(size, device="cpu") < state.sizes
        indices = _with_spares(state.indices[:, :size], is_real, matrix.count).to(source.device)
        is_real = is_real.to(source.device)
        factor = _triangular(state.factor, indices)
        error = state.errors()[:, size - 1].to(matrix.dtype.to_real()).to(source.device)
        if needs_derivative(matrix.sample):
            factor, error = _tracked(matrix, factor, error, indices, is_real)
    return PivotedCholesky(
        factor.mH.resolve_conj().to(matrix.stored_dtype).reshape(*shape, matrix.count, size),
        indices.reshape(*shape, size),
        error.reshape(shape),
        is_real.reshape(*shape, size),
    )


def _open(source: Tensor, kernel: Kernel | None, shape: tuple[int, ...]) -> CheckedMatrix:
    if kernel is None:
        if source.shape[1] != source.shape[2]:
            raise ValueError(
                f"A must be square, got {source.shape[1]} × {source.shape[2]}. "
                "If its rows are points, pass kernel= too."
            )
        return DenseMatrix(source)
    if not callable(kernel):
        raise TypeError(
            f"kernel must be a function of two sets of points, got {kernel!r}. "
            "A Gaussian one is lambda P, Q: torch.exp(-torch.cdist(P, Q) ** 2)."
        )
    return KernelMatrix(source, kernel, shape)


def _block_rule(
    method: str | Selector, rank: int | None, generator: torch.Generator | None
) -> BlockRule:
    selector = SELECTORS.get(method) if isinstance(method, str) else method
    if not isinstance(selector, RBRP | RBGP | ARP | SRP | CPQR):
        raise ValueError(
            f"pivoted_cholesky has no method {method!r}. Use 'rbrp', 'arp' (accelerated), "
            "'srp' (sequential), 'cpqr' (greedy) or 'rbgp'."
        )
    fixed = 1 if isinstance(selector, SRP | CPQR) else selector.block_size

    def block_size(rounds: int) -> int:
        if fixed is not None:
            return fixed
        if rank is None:
            return min(_FIRST_BLOCK * (1 + rounds), _LARGEST_BLOCK)
        return min(rank + rank // 4 + 4, _LARGEST_BLOCK)

    if isinstance(selector, ARP | SRP):
        return Rejecting(block_size, generator)
    if isinstance(selector, RBRP):
        return Filtered(block_size, selector.filter_level, partial(_over_clocks, generator))
    return Filtered(block_size, selector.filter_level, lambda weights: weights)


def _over_clocks(generator: torch.Generator | None, weights: Tensor) -> Tensor:
    uniform = draw(torch.rand, tuple(weights.shape), torch.float32, weights.device, generator)
    return weights / clocks_from(uniform)


def _size(state: PartialCholesky, rank: int | None, rtol: float | None) -> int:
    if rtol is None:
        return state.factor.shape[1]
    errors = state.errors()
    needed = torch.minimum((errors > rtol).sum(1) + 1, state.sizes[:, 0])
    size = max(int(needed.max()), 1)
    worst = float(errors[:, size - 1].max())
    if worst > rtol and size != rank:
        warn(
            f"rtol={rtol:g} cannot be reached: at rank {size} the error is {worst:.2g}, which is "
            "the rounding of the matrix's entries. Loosen rtol, or compute them in a wider dtype.",
            RuntimeWarning,
        )
    return size


def _with_spares(indices: Tensor, is_real: Tensor, count: int) -> Tensor:
    """Spare places get the first rows that are no pivots, so that the indices are distinct."""
    if is_real.all():
        return indices
    is_pivot = indices.new_zeros(len(indices), count).scatter_add_(1, indices, is_real.long())
    turns = ((~is_real).cumsum(1) - 1).clamp_min(0)
    return torch.where(is_real, indices, is_pivot.argsort(dim=1, stable=True).gather(1, turns))


def _triangular(factor: Tensor, indices: Tensor) -> Tensor:
    """G's leading rows, without the rounding that later pivots leave in the earlier ones."""
    size = indices.shape[1]
    if size < factor.shape[1]:
        factor = factor[:, :size].clone()
    members = torch.arange(len(indices), device=indices.device)[:, None]
    factor.mT[members, indices] = rows_at(factor.mT, indices).tril()
    return factor


def _tracked(
    matrix: CheckedMatrix, factor: Tensor, error: Tensor, indices: Tensor, is_real: Tensor
) -> tuple[Tensor, Tensor]:
    """The same values, with all derivatives of G = chol(A_SS)⁻¹ A_S.

    With L the factor that pivoting found, chol(A_SS) = L chol(L⁻¹ A_SS L⁻ᴴ). The inner matrix is
    the identity here, so its factorisation cannot fail, however ill-conditioned A_SS is.
    """
    lower = rows_at(adjoint(factor), indices) + torch.diag_embed(~is_real)
    whiten = partial(torch.linalg.solve_triangular, lower, upper=False)
    change = whiten(tangent(matrix.rows(indices, slice(None))) * is_real[:, :, None])
    change = change * is_real[:, :, None]
    inner = whiten(rows_at(adjoint(change), indices) * is_real[:, :, None]) * is_real[:, :, None]
    identity = torch.eye(indices.shape[1], dtype=inner.dtype, device=inner.device)
    triangle = torch.linalg.cholesky(on_cpu(identity + (inner + adjoint(inner)) / 2))
    factor = torch.linalg.solve_triangular(triangle.to(inner), factor + change, upper=False)
    trace = matrix.read_diagonal().sum(1)
    explained = squares(factor).sum((1, 2)) / torch.where(trace > 0, trace, math.inf)
    return factor, error - tangent(explained)
