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
from .._numerics.rows import TensorRows
from .._selectors import Request, Selection, from_text, spelled
from .fitting import OSID, Fit, fit_least_squares, select_alone, select_and_fit, sketch_width
from .inputs import Problem
from .masks import check_real, padding_for_repeats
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


def _problem(X: Tensor, mask: Tensor | None, columns: bool) -> Problem:
    rows = TensorRows(X, "X", "column" if columns else "row")
    rows.mask = mask
    return Problem(rows, X, (len(X),), columns)


def _checked(problem: Problem, indices: Tensor, name: str, allow_repeats: bool = False) -> Tensor:
    values, mask = indices.cpu(), problem.rows.mask
    problem.check_indices(values, name, allow_repeats or mask is not None)
    if mask is not None:
        check_real(values, mask := mask.cpu(), name)
        values = padding_for_repeats(values, mask)
        problem.check_indices(values, name, allow_repeats)
    return values.to(problem.rows.device)


def _request(
    problem: Problem, initial: Tensor | None, seed: Any, on_host: bool, rank: Any, rtol: Any
) -> Request:
    request = problem.request(rank, rtol, None, generator_for(seed, problem.rows.device, on_host))
    if initial is None or not initial.shape[1]:
        return request
    return replace(request, initial=_checked(problem, initial, "initial"))


def _draws(X: Tensor, *arguments: Any) -> bool:
    rank, _, method, *rest = arguments[5:]
    return from_text(method).draws(tuple(X.shape), rank) or any(" " in text for text in rest[:1])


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
    problem = _problem(X, mask, columns)
    request = _request(problem, initial, seed, on_host, rank, rtol)
    with full_precision(X.device):
        return _own(select_alone(problem.rows, from_text(method), request))


def _no_values(X: Tensor, rank: int, sketched: int, tracked: bool) -> Values:
    (batch, count, width), dtype = X.shape, working_dtype(X.dtype)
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
    initial, (rank, _, method, construction, tracked) = arguments[2], arguments[5:]
    rank, has_initial = 1 if rank is None else rank, initial is not None and initial.shape[1] > 0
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
    problem = _problem(X, mask, columns)
    request = _request(problem, initial, seed, on_host, rank, rtol)
    with full_precision(X.device):
        found = select_and_fit(problem, from_text(method), request, _construction(construction))
        return _values(problem, found, tracked)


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
    problem = _problem(X, mask, columns)
    selection = Selection(_checked(problem, indices, "indices", allow_repeats))
    with full_precision(X.device):
        return _values(problem, fit_least_squares(problem, selection), tracked)


@operator(
    f"({_MATRICES}, Tensor indices) -> Tensor",
    lambda X, _, __, indices: X.new_empty(indices.shape, dtype=working_dtype(X.dtype).to_real()),
)
def errors(X: Tensor, mask: Tensor | None, columns: bool, indices: Tensor) -> Tensor:
    problem = _problem(X, mask, columns)
    indices = _checked(problem, indices, "indices", allow_repeats=True)
    return _real(problem, curve_of(problem, indices))


def curve_of(problem: Problem, indices: Tensor) -> Tensor:
    with full_precision(problem.rows.device):
        return factor_rows(problem.rows, indices, keep_factor=False).squared_errors().sqrt()


@operator(
    "(Tensor X) -> Tensor",
    lambda X: X.new_empty(X.shape[0], dtype=working_dtype(X.dtype).to_real()),
)
def safe_scale(X: Tensor) -> Tensor:
    """A power of two for each matrix, at which squares neither overflow nor vanish."""
    problem = _problem(X, None, False)
    _ = problem.rows.norms
    return _scale(problem)


def _values(problem: Problem, found: Fit, tracked: bool) -> Values:
    rows, weights = problem.rows, found.weights
    curve = found.error.new_empty(rows.batch, 0) if found.curve is None else found.curve
    pseudoinverse = found.solution.pseudoinverse() if tracked else weights[:, :0].clone()
    has_embedding = tracked and found.embedding is not None
    embedding = found.embedding if has_embedding else weights.new_empty(rows.batch, 0, rows.width)
    assert embedding is not None
    numbers = _real(problem, found.error), _real(problem, curve), _scale(problem)
    return _own(found.indices), weights.contiguous(), *numbers, _own(pseudoinverse), _own(embedding)


def _scale(problem: Problem) -> Tensor:
    rows = problem.rows
    return (
        torch.ones_like(rows.norms[:, 0]).contiguous() if rows.scale is None else _own(rows.scale)
    )


def _real(problem: Problem, values: Tensor) -> Tensor:
    return _own(values.to(problem.rows.dtype.to_real())).to(problem.rows.device)


def _own(values: Tensor) -> Tensor:
    """An operator's result shares memory with nothing, and has the strides that it announced."""
    return values.clone(memory_format=torch.contiguous_format)
