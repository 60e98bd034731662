"""From a selection to its interpolation matrix and error, by one of three constructions."""

import math
from dataclasses import dataclass, replace
from numbers import Real

import torch
from torch import Tensor

from .._messages import warn
from .._numerics.factorization import factor_rows
from .._numerics.interpolation import (
    Interpolation,
    interpolate,
    least_norm_projector,
    measure_error,
    squared_residuals,
)
from .._numerics.memory import to_host
from .._numerics.panel import invert_lower
from .._numerics.precision import largest_entries, squared_norms
from .._numerics.products import multiply
from .._numerics.randomness import SketchKind, check_sketch_kind
from .._numerics.residuals import ExplicitResiduals
from .._numerics.rows import Rows, TensorRows
from .._numerics.sketch import RandomProjection, sketch_rows
from .._numerics.stepwise import Steps, pivots_triangle
from .._selectors import PivotRequest, Selection, Selector
from .._selectors.blockwise import CPQR
from .batch import Batch
from .inputs import real_rows_first

_REFINEMENTS = 4
_LARGE_WEIGHT = 4.0


@dataclass(frozen=True)
class OSID:
    """Fit the weights on a random sketch with ``oversampling × rank`` columns: W = Y Y_S⁺.

    The squared error exceeds the least-squares one by a factor of about
    ``1 + 1 / (oversampling − 1)``. A sketch as wide as X saves nothing, so X is then used.

    Args:
        oversampling: The sketch's width over the rank, at least 1.
        sketch: ``"gaussian"`` or ``"sparse_sign"``.

    Example:
        >>> import torch, torchid
        >>> torchid.interpolative(torch.randn(50, 8), 3, interpolation=torchid.OSID(2)).rank
        3
    """

    oversampling: float = 3.0
    sketch: SketchKind = "gaussian"

    def __post_init__(self) -> None:
        check_sketch_kind(self.sketch)
        if not (isinstance(self.oversampling, Real) and 1 <= self.oversampling < math.inf):
            raise ValueError(f"oversampling must be a number ≥ 1, got {self.oversampling!r}.")


@dataclass(frozen=True)
class Fit:
    indices: Tensor  # (B, k)
    weights: Tensor  # (B, n, k)
    error: Tensor  # (B,), of these weights
    curve: Tensor | None  # (B, k), on the host: the error after each pivot; None if sketched
    solution: Interpolation
    embedding: Tensor | None = None  # Ω, if the weights were fitted on X Ωᴴ


def resolve_construction(interpolation: str | OSID | None, selector: Selector) -> str | OSID:
    choice = selector.default_interpolation if interpolation is None else interpolation
    if isinstance(choice, OSID) or choice in ("factor", "lstsq"):
        return choice
    if choice == "osid":
        return OSID(sketch=getattr(selector, "sketch", "gaussian"))
    raise ValueError(
        f"Unknown interpolation {interpolation!r}. "
        "Use 'factor', 'lstsq', 'osid' or torchid.OSID(oversampling=...)."
    )


def select(rows: Rows, selector: Selector, request: PivotRequest) -> Selection:
    """Padding is zero, so a selector takes it only once nothing is left. Real rows replace it."""
    selection = selector.select(rows, request)
    if rows.mask is None or selection.steps is not None:
        return selection
    indices = real_rows_first(selection.indices, rows.mask)
    if bool((indices == selection.indices).all()):
        return selection
    return Selection(indices, None, selection.sketch)


def sketch_width(
    selector: Selector, construction: str | OSID, rank: int, width: int, has_initial: bool
) -> int:
    """Of the sketch that the weights are fitted on; 0 if they are fitted on X."""
    if isinstance(construction, OSID):
        size = math.ceil(construction.oversampling * rank)
        if size < width:
            return size
        return 0
    if construction == "factor" and not has_initial:
        return selector.sketch_width(rank)
    return 0


def warn_if_unmet(errors: Tensor, size: int, request: PivotRequest, dtype: torch.dtype) -> None:
    if request.rtol is None or size == request.rank:
        return
    worst = float(errors.max())
    if worst > request.rtol:
        if dtype.to_real() == torch.float64:
            remedy = ""
        else:
            remedy = ", or convert X to a wider dtype"
        warn(
            f"rtol={request.rtol:g} cannot be reached in {dtype}: the error is {worst:.2g} "
            f"at rank {size}. Loosen rtol{remedy}.",
            RuntimeWarning,
        )


def select_alone(rows: Rows, selector: Selector, request: PivotRequest) -> Tensor:
    selection = select(rows, selector, request)
    if selection.factorization is not None:
        size = selection.indices.shape[1]
        error = selection.factorization.squared_errors()[:, size - 1].sqrt()
        warn_if_unmet(error, size, request, rows.dtype)
    return selection.indices


def select_and_fit(
    batch: Batch, selector: Selector, request: PivotRequest, construction: str | OSID
) -> Fit:
    """Select and fit; if rounding or sketching spoils ``rtol``, take more pivots."""
    rtol = request.rtol
    request = replace(request, keep_factor=construction == "factor")
    selection = select(batch.rows, selector, request)
    steps = selection.steps
    # Only pivots that were chosen for their residuals make a triangle that is safe to solve with.
    is_safe = selector.avoids_copies and request.initial is None and construction == "factor"
    if is_safe and steps is not None and steps.explicit is not None:
        return _fit_from_steps(batch, steps, steps.explicit)
    best = _fit(batch, selection, request, construction, rtol)
    for _ in range(_REFINEMENTS):
        limit = request.rank or batch.rows.count
        if rtol is None or best.indices.shape[1] == limit or float(best.error.max()) <= rtol:
            break
        further = _further_request(batch, best, request, rtol)
        if further is None:
            break
        request = further
        fit = _fit(batch, select(batch.rows, selector, request), request, construction, rtol)
        if fit.curve is None or float(fit.error.max()) < float(best.error.max()):
            best = fit
    warn_if_unmet(best.error, best.indices.shape[1], replace(request, rtol=rtol), batch.dtype)
    return best


def _further_request(
    batch: Batch, fit: Fit, request: PivotRequest, rtol: float
) -> PivotRequest | None:
    """What to ask for after ``fit`` missed ``rtol``, or None if nothing would help."""
    assert request.rtol is not None
    errors = to_host(fit.error)
    if fit.curve is None:
        tighter = 0.9 * request.rtol * rtol / float(errors.max())
        return replace(request, rtol=tighter, initial=fit.indices)
    rounding = 1.1 * float((errors**2 - fit.curve[:, -1] ** 2).max())
    if 0 < rounding < rtol**2 / 2:
        tighter = min(0.99 * request.rtol, math.sqrt(rtol**2 - rounding))
        return replace(request, rtol=tighter, initial=fit.indices)
    if rtol < 4 * torch.finfo(batch.dtype).eps or type(batch.rows) is not TensorRows:
        return None
    # An ill-conditioned skeleton needs large weights, whose rounding is the error.
    # The rows with the largest weights are those that it lacks.
    weights = fit.weights.clone()
    size = fit.indices.shape[1]
    batch.rows.put(weights, fit.indices, 0.0)
    if float(largest_entries(weights).max()) < _LARGE_WEIGHT:
        if not fit.solution.truncated:
            return None
        # The solver dropped the weak pivots' directions, so the worst fitted rows are missing.
        rows = batch.rows
        weights = rows.prepare(rows.read(slice(None))) - multiply(
            fit.weights, rows.take(fit.indices)
        )
    count = min(2 + size // 4, (request.rank or batch.rows.count) - size)
    extended = CPQR().select(TensorRows(weights), PivotRequest(size + count, initial=fit.indices))
    return replace(request, initial=extended.indices)


def _fit(
    batch: Batch,
    selection: Selection,
    request: PivotRequest,
    construction: str | OSID,
    rtol: float | None,
) -> Fit:
    if construction == "factor":
        sketch = selection.sketch
    else:
        sketch = None
    if isinstance(construction, OSID):
        size = math.ceil(construction.oversampling * selection.indices.shape[1])
        if size < batch.rows.width:
            kind = construction.sketch
            generator = request.generator
            sketch = sketch_rows(batch.rows, size, kind, generator, selection.sketch)
    if sketch is not None:
        return _fit_sketch(batch, selection.indices, sketch)
    return fit_least_squares(batch, selection, rtol)


def _fit_from_steps(batch: Batch, steps: Steps, explicit: ExplicitResiduals) -> Fit:
    """All on the device. The error is measured, since nothing is known of the weights' size."""
    rows = batch.rows
    lower, is_live = pivots_triangle(steps)
    inverse = invert_lower(lower)
    projector = least_norm_projector(inverse, ~is_live)
    weights = torch.linalg.solve_triangular(lower, steps.factor.mT, upper=False, left=False)
    weights = multiply(weights, projector).contiguous()
    rank = lower.shape[-1]
    rows.put(weights, steps.indices, torch.eye(rank, dtype=rows.dtype, device=rows.device))
    total = rows.norms.sum(1, keepdim=True).clamp_min(torch.finfo(rows.dtype).tiny)
    left = squared_norms(explicit.rows).sum(1, keepdim=True)
    terms = torch.cat([squared_norms(steps.factor[:, 1:]), left], dim=1)
    curve = (terms.flip(1).cumsum(1).flip(1) / total).sqrt()
    error = (
        squared_residuals(rows, weights, steps.indices, batch.dtype).sum(1) / total[:, 0]
    ).sqrt()
    solution = Interpolation(
        weights, explicit.vectors, [inverse, projector], torch.zeros(len(lower))
    )
    return Fit(steps.indices, weights, error, curve, solution)


def fit_least_squares(batch: Batch, selection: Selection, rtol: float | None = None) -> Fit:
    rows = batch.rows
    indices = selection.indices
    state = selection.factorization
    if state is None or state.blocks is None:
        state = factor_rows(rows, indices, keep_factor=True)
    rank = indices.shape[1]
    curve = state.squared_errors()[:, :rank].sqrt()
    solution = interpolate(state, rank)
    weights = solution.weights
    error = curve[:, -1]

    # The pivots' own account of the error ignores the rounding of W: measure where that shows.
    rounding = torch.finfo(batch.dtype).eps * solution.growth
    at_risk = rtol is not None and bool((error**2 + rounding**2 > rtol**2).any())
    if solution.truncated or at_risk or bool((rounding > 0.03 * error).any()):
        error = measure_error(rows, weights, indices, batch.dtype)
    return Fit(indices, weights, error, curve, solution)


def _fit_sketch(batch: Batch, indices: Tensor, sketch: RandomProjection) -> Fit:
    rows = batch.rows
    sketched = TensorRows(sketch.values)
    solution = interpolate(factor_rows(sketched, indices, keep_factor=True), indices.shape[1])
    weights = solution.weights
    error = measure_error(rows, weights, indices, batch.dtype)
    return Fit(indices, weights, error, None, solution, sketched.prepare(sketch.embedding))
