"""The interpolative decomposition and its parts."""

from pathlib import Path

import torch
from torch import Tensor

from .._eager import eager
from .._numerics.factorization import factor_rows
from .._numerics.precision import full_precision
from .._numerics.rows import TensorRows, gather_rows
from .._results import InterpolativeDecomposition
from .._selectors import Request, Selection, Selector, check_streams, resolve_method
from .._storage.distributed import Group, check_same, together
from .._storage.files import PathLike
from .._storage.spill import spill_to, write_npy
from .._warnings import warn
from .fitting import OSID, Fit, fit_least_squares, resolve_construction, select_and_fit
from .inputs import Indices, Matrix, Problem, as_problem, check_generator


@eager
def interpolative(
    X: Matrix,
    rank: int | None = None,
    *,
    rtol: float | None = None,
    method: str | Selector = "rbrp",
    dim: int = -2,
    generator: torch.Generator | None = None,
    interpolation: str | OSID | None = None,
    initial: Indices | None = None,
    output: PathLike | None = None,
    group: Group = None,
) -> InterpolativeDecomposition:
    """Write ``X`` as combinations of a few of its own rows.

    Args:
        X: (..., n, d). Never modified. A path, a `StoredMatrix` or a 2-D ``numpy.memmap``
            is streamed from disk.
        rank: How many rows to take. Alone, it is met exactly, even past X's numerical rank.
        rtol: Bound on ‖X − reconstruct()‖_F / ‖X‖_F. The shortest prefix of pivots that
            meets it is returned; in a batch, the longest that any member needs. With
            ``rank``, whichever is reached first. Warns if the dtype cannot reach it.
        method: A selector's name, or its options, such as ``RBRP(block_size=64)``.
        dim: -2 selects rows, -1 columns.
        generator: The source of randomness; torch's global state by default.
        interpolation: ``"factor"`` reuses what the selector computed, ``"lstsq"`` solves
            least squares afresh, ``"osid"`` or ``OSID(...)`` fits on a sketch. By default,
            the one that suits the method.
        initial: (j,) or (..., j) rows already chosen. They come first and count in the rank.
        output: A .npy file that holds the interpolation matrix, in place of memory.
        group: A ``torch.distributed`` group whose ranks all make this call, each with its
            own rows, or None if it has none. Indices count through the ranks in order, and
            each rank gets its own rows of the interpolation matrix, without gradients.

    Gradients reach ``X`` through the skeleton, the interpolation matrix and the
    error, with the pivots held fixed. See arXiv:2309.16002 for the algorithms.
    """
    check_same(group, interpolation=interpolation)
    problem, request, selector = _pose(X, rank, rtol, method, dim, generator, initial, group)
    construction = resolve_construction(interpolation, selector)
    if isinstance(construction, OSID) and not isinstance(problem.rows, TensorRows):
        raise ValueError("interpolation='osid' cannot stream. Use 'factor' or 'lstsq'.")
    path = together(group, lambda: _prepare_output(output, problem))
    if problem.rows.batch == 0:
        fit = _empty_fit(problem, _empty_indices(problem, request))
    else:
        with full_precision(problem.rows.device):
            fit = select_and_fit(problem, selector, request, construction)
        warn_if_unmet(fit.error, fit.indices.shape[1], request, problem.dtype)
    tracked = problem.tracked
    skeleton = (
        problem.rows.fetch(fit.indices) if tracked is None else gather_rows(tracked, fit.indices)
    )
    if path is None:
        weights = problem.orient(fit.weights)
    else:
        weights = write_npy(path, fit.weights[0], problem.dtype)
    return InterpolativeDecomposition(
        indices=problem.unbatch(fit.indices).contiguous(),
        skeleton=problem.orient(skeleton),
        interpolation=weights,
        error=problem.relative(fit.error),
        errors=None if fit.curve is None else problem.relative(fit.curve),
        dim=-1 if problem.transposed else -2,
    )


@eager
def skeleton_indices(
    X: Matrix,
    rank: int | None = None,
    *,
    rtol: float | None = None,
    method: str | Selector = "rbrp",
    dim: int = -2,
    generator: torch.Generator | None = None,
    initial: Indices | None = None,
    group: Group = None,
) -> Tensor:
    """The indices (..., k) that `interpolative` selects, without building anything else."""
    problem, request, selector = _pose(X, rank, rtol, method, dim, generator, initial, group)
    if problem.rows.batch == 0:
        return problem.unbatch(_empty_indices(problem, request))
    with full_precision(problem.rows.device):
        selection = selector.select(problem.rows, request)
    if selection.factorization is not None:
        size = selection.indices.shape[1]
        error = selection.factorization.squared_errors()[:, size - 1].sqrt()
        warn_if_unmet(error, size, request, problem.rows.dtype)
    return problem.unbatch(selection.indices).contiguous()


@eager
def skeleton_and_curve(
    X: Tensor, rank: int, method: str | Selector, generator: torch.Generator | None
) -> tuple[Tensor, Tensor]:
    """`skeleton_indices` and their `error_curve`, sharing one pass for the row norms."""
    problem, request, selector = _pose(X, rank, None, method, -2, generator, None, None)
    with full_precision(problem.rows.device):
        indices = selector.select(problem.rows, request).indices
    return problem.unbatch(indices).contiguous(), problem.relative(_curve(problem, indices))


@eager
def interpolation_matrix(X: Matrix, indices: Indices, *, dim: int = -2) -> Tensor:
    """The least-squares weights (..., n, k) of ``X`` on its rows ``indices``. Differentiable.

    Where the rows are dependent, the weights are one of the many solutions.
    """
    problem = as_problem(X, dim)
    return problem.orient(_fit_given(problem, problem.indices(indices, "indices")).weights)


@eager
def projection_error(X: Matrix, indices: Indices, *, dim: int = -2) -> Tensor:
    """The relative Frobenius distance (...) from ``X`` to the span of its rows ``indices``.

    Differentiable, and so usable as a loss. Its gradient is zero where the error is rounding.
    """
    problem = as_problem(X, dim)
    chosen = problem.indices(indices, "indices", allow_repeats=True)
    if problem.tracked is None:
        return problem.relative(_curve(problem, chosen)[:, -1])
    return problem.relative(_fit_given(problem, chosen).error)


@eager
def error_curve(X: Matrix, indices: Indices, *, dim: int = -2) -> Tensor:
    """`projection_error` for every prefix of ``indices``, (..., k), in one pass. No gradient."""
    problem = as_problem(X, dim)
    return problem.relative(
        _curve(problem, problem.indices(indices, "indices", allow_repeats=True))
    )


def _pose(
    X: Matrix,
    rank: int | None,
    rtol: float | None,
    method: str | Selector,
    dim: int,
    generator: torch.Generator | None,
    initial: Indices | None,
    group: Group,
) -> tuple[Problem, Request, Selector]:
    check_same(group, rank=rank, rtol=rtol, method=method, initial=initial)
    together(group, lambda: check_generator(generator))
    problem = as_problem(X, dim, group=group)
    request = problem.request(rank, rtol, initial, generator)
    selector = resolve_method(method, rtol)
    check_streams(selector, problem.rows, request)
    return problem, request, selector


def _prepare_output(output: PathLike | None, problem: Problem) -> Path | None:
    if output is None:
        return None
    is_plain = not (problem.batch_shape or problem.transposed or problem.tracked is not None)
    if not is_plain or problem.rows.device.type != "cpu":
        raise ValueError(
            "output= needs one matrix on the CPU, with dim=-2 and no gradient. "
            "Pass such a matrix, or leave output out."
        )
    return spill_to(output, problem.rows)


def warn_if_unmet(errors: Tensor, size: int, request: Request, dtype: torch.dtype) -> None:
    if request.rtol is None or size == request.rank:
        return
    worst = float(errors.detach().max())
    if worst > request.rtol:
        remedy = "" if dtype.to_real() == torch.float64 else ", or convert X to a wider dtype"
        warn(
            f"rtol={request.rtol:g} cannot be reached in {dtype}: the error is {worst:.2g} "
            f"at rank {size}. Loosen rtol{remedy}.",
            RuntimeWarning,
        )


def _curve(problem: Problem, indices: Tensor) -> Tensor:
    if problem.rows.batch == 0:
        return torch.empty(indices.shape, device="cpu")
    with full_precision(problem.rows.device):
        return factor_rows(problem.rows, indices, keep_factor=False).squared_errors().sqrt()


def _fit_given(problem: Problem, indices: Tensor) -> Fit:
    if problem.rows.batch == 0:
        return _empty_fit(problem, indices)
    with full_precision(problem.rows.device):
        return fit_least_squares(problem, Selection(indices))


def _empty_indices(problem: Problem, request: Request) -> Tensor:
    return torch.empty(0, request.rank or 1, dtype=torch.int64, device=problem.rows.device)


def _empty_fit(problem: Problem, indices: Tensor) -> Fit:
    """Results for an empty batch, still attached to X so that backward works."""
    assert problem.tensor is not None
    weights = problem.tensor.to(problem.dtype)[:, :, :1].repeat(1, 1, indices.shape[1])
    return Fit(
        indices, weights, weights.abs().sum((1, 2)), torch.empty(indices.shape, device="cpu")
    )
