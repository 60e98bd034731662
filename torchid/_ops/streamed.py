"""Decompositions of rows that are on disk or spread over processes, or whose weights go to disk."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._numerics.precision import full_precision
from .._numerics.rows import TensorRows
from .._numerics.tracing import eager, needs_derivative
from .._results import InterpolativeDecomposition
from .._selectors import PivotRequest, Selection, Selector, check_streams, resolve_method
from .._storage.distributed import Group, check_same, fail_on_all_ranks
from .._storage.files import PathLike
from .._storage.spill import spill_to, write_npy
from .batch import Batch, is_stored, open_batch
from .fitting import OSID, fit_least_squares, resolve_construction, select_alone, select_and_fit
from .inputs import Indices, Matrix, check_generator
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
    batch, request, selector = _build_problem(X, dim, group, *choice)
    batch = batch.for_tolerance(request.rtol)
    construction = resolve_construction(interpolation, selector)
    if isinstance(construction, OSID) and not isinstance(batch.rows, TensorRows):
        raise ValueError("interpolation='osid' cannot stream. Use 'factor' or 'lstsq'.")
    path = fail_on_all_ranks(group, lambda: _prepare_output(output, batch))
    with full_precision(batch.rows.device):
        fit = select_and_fit(batch, selector, request, construction)
    return InterpolativeDecomposition(
        batch.unbatch(fit.indices).contiguous(),
        batch.orient(batch.rows.fetch(fit.indices)),
        batch.orient(fit.weights) if path is None else write_npy(path, fit.weights[0], batch.dtype),
        batch.relative(fit.error),
        None if fit.curve is None else batch.relative(fit.curve),
        -2,
        batch.real_places(fit.indices),
    )


@eager
def skeleton_indices(X: Matrix, dim: int, group: Group, choice: tuple[Any, ...]) -> Tensor:
    batch, request, selector = _build_problem(X, dim, group, *choice)
    with full_precision(batch.rows.device):
        return batch.unbatch(select_alone(batch.rows, selector, request)).contiguous()


@eager
def skeleton_and_curve(
    X: Tensor, rank: int, method: str | Selector, generator: torch.Generator | None
) -> tuple[Tensor, Tensor]:
    """`skeleton_indices` and their error curve, sharing one pass for the row norms."""
    batch, request, selector = _build_problem(X, -2, None, rank, None, method, generator, None)
    with full_precision(batch.rows.device):
        indices = selector.select(batch.rows, request).indices
    return batch.unbatch(indices).contiguous(), batch.relative(curve_of(batch, indices))


@eager
def interpolation_matrix(X: Matrix, dim: int, indices: Indices) -> Tensor:
    batch = open_batch(X, dim)
    with full_precision(batch.rows.device):
        fit = fit_least_squares(batch, Selection(batch.checked_indices(indices, "indices")))
    return batch.orient(fit.weights)


@eager
def error_curve(X: Matrix, dim: int, indices: Indices) -> Tensor:
    batch = open_batch(X, dim)
    return batch.relative(
        curve_of(batch, batch.checked_indices(indices, "indices", allow_repeats=True))
    )


def _build_problem(
    X: Matrix,
    dim: int,
    group: Group,
    rank: int | None,
    rtol: float | None,
    method: str | Selector,
    generator: torch.Generator | None,
    initial: Indices | None,
) -> tuple[Batch, PivotRequest, Selector]:
    check_same(group, rank=rank, rtol=rtol, method=method, initial=initial)
    fail_on_all_ranks(group, lambda: check_generator(generator))
    batch = open_batch(X, dim, group=group)
    selector = resolve_method(method, rtol)
    # As in memory, so that a seed chooses the same rows from a file.
    if selector.random:
        seed = draw_seed(None, generator)
    else:
        seed = None
    on_host = generator is not None and generator.device.type == "cpu"
    if seed is None:
        own = generator
    else:
        own = generator_for(seed, batch.rows.device, on_host)
    request = batch.request(rank, rtol, initial, own)
    check_streams(selector, batch.rows, request)
    return batch, request, selector


def _prepare_output(output: PathLike | None, batch: Batch) -> Path | None:
    if output is None:
        return None
    is_tracked = needs_derivative(batch.X)
    if batch.shape or batch.transposed or is_tracked or batch.rows.device.type != "cpu":
        raise ValueError(
            "output= needs one matrix on the CPU, with dim=-2 and no gradient. "
            "Pass such a matrix, or leave output out."
        )
    return spill_to(output, batch.rows)
