"""Decompositions of rows that are on disk or spread over processes, or whose weights go to disk."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._eager import eager
from .._numerics.precision import full_precision
from .._numerics.rows import TensorRows
from .._numerics.tracing import needs_derivative
from .._results import InterpolativeDecomposition
from .._selectors import Request, Selection, Selector, check_streams, resolve_method
from .._storage.distributed import Group, check_same, together
from .._storage.files import PathLike
from .._storage.spill import spill_to, write_npy
from .fitting import OSID, fit_least_squares, resolve_construction, select_alone, select_and_fit
from .inputs import Indices, Matrix, Problem, as_problem, check_generator, is_stored
from .kernels import curve_of
from .seeds import draw_seed, generator_for


def is_needed(X: Matrix, dim: int, mask: Any, group: Group = None, output: Any = None) -> bool:
    streams = group is not None or output is not None or is_stored(X, dim)
    if streams and mask is not None:
        raise ValueError("mask= is for tensors in memory, without group= or output=. Leave it out.")
    return streams


@eager
def interpolative(
    X: Matrix, dim: int, group: Group, choice: tuple[Any, ...], interpolation: Any, output: Any
) -> InterpolativeDecomposition:
    check_same(group, interpolation=interpolation)
    problem, request, selector = _pose(X, dim, group, *choice)
    construction = resolve_construction(interpolation, selector)
    if isinstance(construction, OSID) and not isinstance(problem.rows, TensorRows):
        raise ValueError("interpolation='osid' cannot stream. Use 'factor' or 'lstsq'.")
    path = together(group, lambda: _prepare_output(output, problem))
    with full_precision(problem.rows.device):
        fit = select_and_fit(problem, selector, request, construction)
    return InterpolativeDecomposition(
        problem.unbatch(fit.indices).contiguous(),
        problem.orient(problem.rows.fetch(fit.indices)),
        problem.orient(fit.weights)
        if path is None
        else write_npy(path, fit.weights[0], problem.dtype),
        problem.relative(fit.error),
        None if fit.curve is None else problem.relative(fit.curve),
        -2,
    )


@eager
def skeleton_indices(X: Matrix, dim: int, group: Group, choice: tuple[Any, ...]) -> Tensor:
    problem, request, selector = _pose(X, dim, group, *choice)
    with full_precision(problem.rows.device):
        return problem.unbatch(select_alone(problem.rows, selector, request)).contiguous()


@eager
def skeleton_and_curve(
    X: Tensor, rank: int, method: str | Selector, generator: torch.Generator | None
) -> tuple[Tensor, Tensor]:
    """`skeleton_indices` and their error curve, sharing one pass for the row norms."""
    problem, request, selector = _pose(X, -2, None, rank, None, method, generator, None)
    with full_precision(problem.rows.device):
        indices = selector.select(problem.rows, request).indices
    return problem.unbatch(indices).contiguous(), problem.relative(curve_of(problem, indices))


@eager
def interpolation_matrix(X: Matrix, dim: int, indices: Indices) -> Tensor:
    problem = as_problem(X, dim)
    with full_precision(problem.rows.device):
        fit = fit_least_squares(problem, Selection(problem.indices(indices, "indices")))
    return problem.orient(fit.weights)


@eager
def error_curve(X: Matrix, dim: int, indices: Indices) -> Tensor:
    problem = as_problem(X, dim)
    return problem.relative(
        curve_of(problem, problem.indices(indices, "indices", allow_repeats=True))
    )


def _pose(
    X: Matrix,
    dim: int,
    group: Group,
    rank: int | None,
    rtol: float | None,
    method: str | Selector,
    generator: torch.Generator | None,
    initial: Indices | None,
) -> tuple[Problem, Request, Selector]:
    check_same(group, rank=rank, rtol=rtol, method=method, initial=initial)
    together(group, lambda: check_generator(generator))
    problem, selector = as_problem(X, dim, group=group), resolve_method(method, rtol)
    # As in memory, so that a seed chooses the same rows from a file.
    seed = draw_seed(None, generator) if selector.random else None
    on_host = generator is not None and generator.device.type == "cpu"
    own = generator if seed is None else generator_for(seed, problem.rows.device, on_host)
    request = problem.request(rank, rtol, initial, own)
    check_streams(selector, problem.rows, request)
    return problem, request, selector


def _prepare_output(output: PathLike | None, problem: Problem) -> Path | None:
    if output is None:
        return None
    is_tracked = problem.tensor is not None and needs_derivative(problem.tensor)
    if problem.batch_shape or problem.transposed or is_tracked or problem.rows.device.type != "cpu":
        raise ValueError(
            "output= needs one matrix on the CPU, with dim=-2 and no gradient. "
            "Pass such a matrix, or leave output out."
        )
    return spill_to(output, problem.rows)
