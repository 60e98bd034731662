"""The operators: all that reads a value, on flat batches (B, n, d) whose padding is zero.

A mask is (B, n), and ``columns`` only words the errors. Indices come back distinct, so that they
name padding where a member has too few real rows.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._numerics.factorization import factor_rows
from .._numerics.operators import operator
from .._numerics.precision import full_precision, working_dtype
from .._selectors import PivotRequest, Selection, from_text, spelled
from .batch import Batch
from .fitting import OSID, Fit, fit_least_squares, select_alone, select_and_fit, sketch_width
from .inputs import check_real, padding_for_repeats
from .seeds import generator_for

# Indices, weights, error and errors; then, for derivatives, X's scale, a pseudoinverse and Ω.
Values = tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]
_VALUES = f"({', '.join(['Tensor'] * 7)})"
_MATRICES = "Tensor X, Tensor? mask, bool columns"
_CHOICE = "Tensor? initial, Tensor? seed, bool on_host, SymInt? rank, float? rtol, str method"


def construction_text(construction: str | OSID) -> str:
    if isinstance(construction, str):
        return construction
    return f"{spelled(construction.oversampling)} {construction.sketch}"


def _construction(text: str) -> str | OSID:
    first, _, sketch = text.partition(" ")
    return OSID(float(first), sketch) if sketch else first  # type: ignore[arg-type]


def _batch(X: Tensor, mask: Tensor | None, columns: bool) -> Batch:
    return Batch(X, mask, None, (len(X),), columns)


def _checked(batch: Batch, indices: Tensor, name: str, allow_repeats: bool = False) -> Tensor:
    values = indices.cpu()
    mask = batch.rows.mask
    batch.check_indices(values, name, allow_repeats or mask is not None)
    if mask is not None:
        check_real(values, mask := mask.cpu(), name)
        values = padding_for_repeats(values, mask)
        batch.check_indices(values, name, allow_repeats)
    return values.to(batch.rows.device)


def _request(
    batch: Batch, initial: Tensor | None, seed: Any, on_host: bool, rank: Any, rtol: Any
) -> PivotRequest:
    request = batch.request(rank, rtol, None, generator_for(seed, batch.rows.device, on_host))
    if initial is None or not initial.shape[1]:
        return request
    return replace(request, initial=_checked(batch, initial, "initial"))


def _draws(X: Tensor, *arguments: Any) -> bool:
    method, *rest = arguments[7:]
    return from_text(method).random or any(" " in text for text in rest[:1])


def _no_pivots(X: Tensor, *arguments: Any) -> Tensor:
    return X.new_empty(X.shape[0], 1 if arguments[5] is None else arguments[5], dtype=torch.int64)


@operator(f"({_MATRICES}, {_CHOICE}) -> Tensor", _no_pivots, _draws)
def pivots(
    X: Tensor,
    mask: Tensor | None,
    columns: bool,
    initial: Tensor | None,
    seed: Tensor | None,
    on_host: bool,
    rank: int | None,
    rtol: float | None,
    method: str,
) -> Tensor:
    batch = _batch(X, mask, columns)
    request = _request(batch, initial, seed, on_host, rank, rtol)
    with full_precision(X.device):
        return _own(select_alone(batch.rows, from_text(method), request))


def _no_values(X: Tensor, rank: int, sketched: int, tracked: bool) -> Values:
    (batch, count, width) = X.shape
    dtype = working_dtype(X.dtype)
    real = X.new_empty(0, dtype=dtype.to_real())
    return (
        X.new_empty(batch, rank, dtype=torch.int64),
        X.new_empty(batch, count, rank, dtype=dtype),
        real.new_empty(batch),
        real.new_empty(batch, 0 if sketched else rank),
        real.new_empty(batch),
        X.new_empty(batch, (sketched or width) if tracked else 0, rank, dtype=dtype),
        X.new_empty(batch, sketched if tracked else 0, width, dtype=dtype),
    )


def _no_decomposition(X: Tensor, *arguments: Any) -> Values:
    initial = arguments[2]
    (rank, _, method, construction, tracked) = arguments[5:]
    if rank is None:
        rank = 1
    has_initial = initial is not None and initial.shape[1] > 0
    width = sketch_width(
        from_text(method), _construction(construction), rank, X.shape[2], has_initial
    )
    return _no_values(X, rank, width, tracked)


@operator(
    f"({_MATRICES}, {_CHOICE}, str construction, bool tracked) -> {_VALUES}",
    _no_decomposition,
    _draws,
)
def decompose(
    X: Tensor,
    mask: Tensor | None,
    columns: bool,
    initial: Tensor | None,
    seed: Tensor | None,
    on_host: bool,
    rank: int | None,
    rtol: float | None,
    method: str,
    construction: str,
    tracked: bool,
) -> Values:
    """`pivots` and `fit` in one, so that the fit reuses the factor which pivoting built."""
    batch = _batch(X, mask, columns)
    request = _request(batch, initial, seed, on_host, rank, rtol)
    with full_precision(X.device):
        found = select_and_fit(batch, from_text(method), request, _construction(construction))
        return _values(batch, found, tracked)


@operator(
    f"({_MATRICES}, Tensor indices, bool allow_repeats, bool tracked) -> {_VALUES}",
    lambda X, _, __, indices, ___, tracked: _no_values(X, indices.shape[1], 0, tracked),
)
def fit(
    X: Tensor,
    mask: Tensor | None,
    columns: bool,
    indices: Tensor,
    allow_repeats: bool,
    tracked: bool,
) -> Values:
    batch = _batch(X, mask, columns)
    selection = Selection(_checked(batch, indices, "indices", allow_repeats))
    with full_precision(X.device):
        return _values(batch, fit_least_squares(batch, selection), tracked)


@operator(
    f"({_MATRICES}, Tensor indices) -> Tensor",
    lambda X, _, __, indices: X.new_empty(indices.shape, dtype=working_dtype(X.dtype).to_real()),
)
def errors(X: Tensor, mask: Tensor | None, columns: bool, indices: Tensor) -> Tensor:
    batch = _batch(X, mask, columns)
    indices = _checked(batch, indices, "indices", allow_repeats=True)
    return _real(batch, curve_of(batch, indices))


def curve_of(batch: Batch, indices: Tensor) -> Tensor:
    with full_precision(batch.rows.device):
        return factor_rows(batch.rows, indices, keep_factor=False).squared_errors().sqrt()


@operator(
    "(Tensor X) -> Tensor",
    lambda X: X.new_empty(X.shape[0], dtype=working_dtype(X.dtype).to_real()),
)
def safe_scale(X: Tensor) -> Tensor:
    """A power of two for each matrix, at which squares neither overflow nor vanish."""
    batch = _batch(X, None, False)
    _ = batch.rows.norms
    return _scale(batch)


def _values(batch: Batch, found: Fit, tracked: bool) -> Values:
    rows = batch.rows
    weights = found.weights
    if found.curve is None:
        curve = found.error.new_empty(rows.batch, 0)
    else:
        curve = found.curve
    if tracked:
        pseudoinverse = found.solution.pseudoinverse()
    else:
        pseudoinverse = weights[:, :0].clone()
    has_embedding = tracked and found.embedding is not None
    if has_embedding:
        embedding = found.embedding
    else:
        embedding = weights.new_empty(rows.batch, 0, rows.width)
    assert embedding is not None
    numbers = _real(batch, found.error), _real(batch, curve), _scale(batch)
    return _own(found.indices), weights.contiguous(), *numbers, _own(pseudoinverse), _own(embedding)


def _scale(batch: Batch) -> Tensor:
    rows = batch.rows
    if rows.scale is None:
        return torch.ones_like(rows.norms[:, 0]).contiguous()
    return _own(rows.scale)


def _real(batch: Batch, values: Tensor) -> Tensor:
    return _own(values.to(batch.rows.dtype.to_real())).to(batch.rows.device)


def _own(values: Tensor) -> Tensor:
    """An operator's result shares memory with nothing, and has the strides that it announced."""
    return values.clone(memory_format=torch.contiguous_format)
