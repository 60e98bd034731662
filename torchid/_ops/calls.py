"""Calls of the operators on a batch in memory. Nothing here reads a value, so it can be traced."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._numerics.derivatives import product, track_error, track_weights
from .._numerics.operators import NEEDS_RANK
from .._numerics.tracing import needs_derivative
from .._selectors import Selector, as_text, resolve_method
from .._torch_internals import break_graph
from . import kernels
from .batch import Batch
from .fitting import OSID, resolve_construction
from .inputs import Indices, check_generator, check_rank, check_stopping_rule
from .seeds import draw_seed


class Fitted(NamedTuple):
    indices: Tensor  # (B, k), distinct
    weights: Tensor
    error: Tensor
    curve: Tensor | None


def pivots(
    batch: Batch,
    rank: Any,
    rtol: Any,
    method: str | Selector,
    generator: Any,
    initial: Indices | None,
) -> Tensor:
    selector = resolve_method(method, _checked_rule(rank, rtol))
    given = _initial(batch, initial, rank)
    return kernels.pivots(*_choice(batch, given, rank, rtol, selector, generator, selector.random))


def decompose(
    batch: Batch,
    rank: Any,
    rtol: Any,
    method: str | Selector,
    generator: Any,
    initial: Indices | None,
    interpolation: str | OSID | None,
    with_error: bool = True,
) -> Fitted:
    selector = resolve_method(method, _checked_rule(rank, rtol))
    construction = resolve_construction(interpolation, selector)
    draws = selector.random or isinstance(construction, OSID)
    tracked = needs_derivative(batch.X)
    choice = _choice(batch, _initial(batch, initial, rank), rank, rtol, selector, generator, draws)
    arguments: tuple[Any, ...] = (*choice, kernels.construction_text(construction), tracked)
    values = kernels.decompose(*arguments)
    return _fitted(batch, values, tracked, with_error)


def fit(batch: Batch, indices: Indices, for_error: bool) -> Fitted:
    tracked = needs_derivative(batch.X)
    given = batch.indices(indices)
    values = kernels.fit(batch.X, batch.mask, batch.transposed, given, for_error, tracked)
    if for_error:
        # The distance to the span, and not the error of weights that were rounded.
        values = (*values[:2], values[3][:, -1].clone(), *values[3:])
    return _fitted(batch, values, tracked, for_error)


def curve(batch: Batch, indices: Indices) -> Tensor:
    given = batch.indices(indices)
    return kernels.errors(batch.X, batch.mask, batch.transposed, given)


def _initial(batch: Batch, initial: Indices | None, rank: int | None) -> Tensor | None:
    given = None
    if initial is not None:
        given = batch.indices(initial, "initial", True)
    check_rank(rank, batch.X.shape[1], given, "rank", "X", batch.noun)
    return given


def _choice(
    batch: Batch, given: Any, rank: Any, rtol: Any, selector: Selector, generator: Any, draws: bool
) -> tuple[Any, ...]:
    check_generator(generator)
    if draws:
        seed = draw_seed(batch.X, generator)
    else:
        seed = None
    on_host = draws and generator is not None and seed is not None and seed.is_cpu
    if not (rank is None or isinstance(rank, (int, torch.SymInt))):
        rank = int(rank)
    stop = (rank, None if rtol is None else float(rtol))
    return batch.X, batch.mask, batch.transposed, given, seed, on_host, *stop, as_text(selector)


def _fitted(batch: Batch, values: kernels.Values, tracked: bool, with_error: bool) -> Fitted:
    indices, weights, error, curve, scale, pseudoinverse, embedding = values
    is_exact = curve.shape[1] > 0
    if tracked:
        X = batch.at_scale(scale)
        if is_exact:
            fitted_on = X
        else:
            fitted_on = product(X, embedding.mH)
        weights = track_weights(fitted_on, indices, weights, pseudoinverse)
        if with_error:
            error = track_error(X, indices, weights, error, is_exact)
    if batch.mask is not None:
        weights = weights * batch.mask[:, :, None]
    return Fitted(indices, weights, error, curve if is_exact else None)


def leave_graph(rtol: float | None) -> bool:
    """Whether a call must stay out of any graph. A compiler is told why its graph ends."""
    # After a break this may run uncompiled while its caller is traced, so only rtol decides.
    if rtol is None or not torch.compiler.is_compiling():
        return rtol is not None
    if torch.compiler.is_exporting():
        raise ValueError(NEEDS_RANK)
    break_graph(NEEDS_RANK)
    return True


def _checked_rule(rank: Any, rtol: Any) -> Any:
    check_stopping_rule(rank, rtol)
    return rtol
