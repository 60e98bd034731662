"""A skeleton that is drawn by learned odds, with an exact and differentiable likelihood."""

import math
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .._numerics.derivatives import product
from .._numerics.operators import operator
from .._numerics.panel import invert_lower, whitening_near_identity
from .._numerics.precision import full_precision, without_autocast, working_dtype
from .._numerics.rules import at_random, greedily
from .._numerics.stepwise import Rule, pivot_by_steps, pivots_triangle
from .._numerics.tangents import adjoint, rows_at, squares, tangent
from .._numerics.tracing import is_traced, needs_derivative
from .._results import Draw
from .._selectors.base import check_count
from .._storage.arrays import ArrayLike, as_tensor
from .._torch_internals import assert_without_reading
from .batch import Batch
from .inputs import check_generator, over_batch
from .seeds import draw_seed, generator_for

# The basis is orthonormal but for rounding, so two iterations make three derivatives exact.
_ITERATIONS = 2


def draw_skeleton(
    X: ArrayLike,
    rank: int | Tensor,
    *,
    scores: ArrayLike | None = None,
    diversity: float = 1.0,
    temperature: float = 1.0,
    sample: bool = True,
    mask: ArrayLike | None = None,
    generator: torch.Generator | None = None,
    max_rank: int | None = None,
) -> Draw:
    """Draw rows one after another, by odds that a loss can train.

    At each step a row's odds are ``exp(score) * squared_residual ** diversity``, where its
    residual is what the rows drawn so far leave of it. So a copy of a drawn row has almost no
    chance, however high its score. With no scores this is sequential random pivoting, and with a
    diversity of 0 it is Gumbel top-k.

    Args:
        X: (..., n, d). A jagged tensor brings its own mask.
        rank: How many rows to draw, or a tensor (...) with a count for each member. A member with
            fewer real rows gets spare places.
        scores: (..., n), log-odds, as logits are. A row whose score is −inf is never drawn.
        diversity: How much the residual counts, from 0 up.
        temperature: Shapes the gradient of `Draw.gather`, and never the draw.
        sample: With False, each step takes the row with the highest odds.
        mask: (..., n), True where a row is real. Other rows and their scores may hold NaN.
        generator: The source of randomness. By default it is torch's global state.
        max_rank: The number of places, k, for a tensor of ranks. By default it is their largest,
            which has to be read, and so cannot be compiled or mapped over.

    Returns:
        A `Draw`, with ``indices`` (..., k), ``mask`` (..., k), ``log_prob`` (...) and ``gather``.

    Raises:
        ValueError: If a real row or its score holds NaN or +inf, or the shapes do not fit.

    Example:
        >>> import torch, torchid
        >>> X = torch.tensor([[1.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
        >>> scores = torch.tensor([5.0, 4.0, 0.0], requires_grad=True)
        >>> draw = torchid.draw_skeleton(X, 2, scores=scores, sample=False)
        >>> draw.indices, draw.log_prob.requires_grad
        (tensor([0, 2]), True)
    """
    _check_options(diversity, temperature, generator)
    batch = Batch.of(X, -2, mask)
    members, count, _ = batch.X.shape
    size, ranks = _places(batch, rank, max_rank)
    log_odds = _scores(batch, scores)
    is_real = log_odds != -math.inf
    steps = torch.sym_min(size, count)
    seed = draw_seed(batch.X, generator) if sample else None
    on_host = generator is not None and seed is not None and seed.is_cpu
    indices, residuals, transform, scale = drawn(
        batch.X, log_odds, seed, on_host, steps, float(diversity)
    )
    places = torch.arange(steps, device=indices.device)
    is_drawn = places < is_real.sum(1, keepdim=True)
    if ranks is not None:
        is_drawn = is_drawn & (places < ranks)
    with without_autocast(indices.device):
        # At a spare place every row is left in the race, which keeps its softmax finite.
        is_out = (residuals == 0) & is_drawn[:, :, None]
        residuals = torch.where(residuals == 0, 1.0, residuals)
        from_scores = torch.where(is_real, log_odds, 0.0)[:, None]
        logits = (from_scores + diversity * residuals.log()).masked_fill(is_out, -math.inf)
        tracked = logits
        if diversity and needs_derivative(batch.X):
            change = _residual_tangents(batch.at_scale(scale), indices, transform)
            is_spent = residuals <= _floor(residuals[:, :1] * is_real[:, None])
            relative = (change / residuals.masked_fill(is_spent, math.inf)).log1p()
            tracked = logits + diversity * relative
        each = tracked.log_softmax(-1).gather(2, indices[:, :, None])[:, :, 0]
        log_prob = torch.where(is_drawn, each, 0.0).sum(1)
    indices = torch.where(is_drawn, indices, indices[:, :1])
    spare = (0, size - steps)
    return Draw(
        batch.unbatch(torch.cat([indices, indices[:, :1].expand(members, size - steps)], 1)),
        batch.unbatch(functional.pad(is_drawn, spare)),
        batch.unbatch(log_prob),
        batch.unbatch(logits / temperature),
    )


def _check_options(diversity: Any, temperature: Any, generator: Any) -> None:
    if not (isinstance(diversity, Real) and 0 <= float(diversity) < math.inf):
        raise ValueError(f"diversity must be a number of at least 0, got {diversity!r}.")
    if not (isinstance(temperature, Real) and 0 < float(temperature) < math.inf):
        raise ValueError(f"temperature must be a number above 0, got {temperature!r}.")
    check_generator(generator)


def _places(batch: Batch, rank: Any, max_rank: int | None) -> tuple[int, Tensor | None]:
    """How many there are, and each member's rank (B, 1) if they differ."""
    if not isinstance(rank, Tensor):
        check_count("rank", rank)
        if max_rank is not None:
            raise ValueError("max_rank is for a tensor of ranks. Leave it out.")
        return rank, None
    if rank.is_floating_point() or rank.is_complex() or rank.dtype == torch.bool:
        raise TypeError(f"rank must hold integers, got {rank.dtype}.")
    if max_rank is None:
        if is_traced(rank) and not torch.compiler.is_compiling():
            raise ValueError("A tensor of ranks cannot be read here. Pass max_rank= with it.")
        if rank.numel() and int(rank.min()) < 0:
            raise ValueError(f"rank must not be negative, got {int(rank.min())}.")
        max_rank = max(int(rank.max()), 1) if rank.numel() else 1
    check_count("max_rank", max_rank)
    return max_rank, over_batch(rank[..., None].to(batch.X.device), "rank", batch.shape, "1")


def _scores(batch: Batch, scores: Any) -> Tensor:
    """(B, n), and −inf for padding."""
    X = batch.X
    dtype = torch.empty(0, dtype=working_dtype(X.dtype)).real.dtype
    if scores is None:
        values = torch.zeros(X.shape[:2], dtype=dtype, device=X.device)
    else:
        given = as_tensor(scores, "scores")
        if given.ndim == 0 or given.shape[-1] != X.shape[1] or given.is_complex():
            raise ValueError(
                f"scores must have a real number for each row, in the shape (..., {X.shape[1]}), "
                f"got {tuple(given.shape)}. For a network's (..., n, 1), use squeeze(-1)."
            )
        values = over_batch(given.to(X.device, dtype), "scores", batch.shape, "n")
    if batch.mask is None:
        return values
    return values.masked_fill(~batch.mask, -math.inf)


def _floor(norms: Tensor) -> Tensor:
    """What a spent row counts as, so that the scores still order such rows."""
    limits = torch.finfo(norms.dtype)
    return (limits.eps**2 * norms.amax(-1, keepdim=True)).clamp_min(limits.tiny / limits.eps)


def _no_draw(X: Tensor, scores: Tensor, _: Any, __: bool, rank: int, ___: float) -> Any:
    members, count, _ = X.shape
    return (
        X.new_empty(members, rank, dtype=torch.int64),
        scores.new_empty(members, rank, count),
        X.new_empty(members, rank, rank, dtype=working_dtype(X.dtype)),
        scores.new_empty(members),
    )


@operator(
    "(Tensor X, Tensor scores, Tensor? seed, bool on_host, SymInt rank, float diversity) "
    "-> (Tensor, Tensor, Tensor, Tensor)",
    _no_draw,
)
def drawn(
    X: Tensor, scores: Tensor, seed: Tensor | None, on_host: bool, rank: int, diversity: float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The indices; each step's squared residuals; T, with T X_S orthonormal; and X's scale.

    The residuals are those that the draw used, and zero for a row that could not be drawn.
    """
    fault = "scores contains NaN or +inf for a real row. Use −inf to leave a row out."
    if not assert_without_reading((scores < math.inf).all(), fault):
        raise ValueError(fault)
    rows = Batch(X, scores != -math.inf).rows
    if not X.is_cpu:
        rows.scale_without_reading()
    floor = _floor(rows.norms * (scores != -math.inf))
    picks = greedily
    if seed is not None:
        picks = at_random(rows, rank, generator_for(seed, X.device, on_host))  # type: ignore[assignment]

    def counted(weights: Tensor, floor: Tensor) -> Tensor:
        return torch.maximum(weights, floor) * weights.sign()

    def rule_for(members: Tensor | slice) -> Rule:
        pick = picks(members)
        own_scores = scores[members]
        own_floor = floor[members]

        def rule(step: int, weights: Tensor) -> Tensor:
            logits = torch.add(own_scores, weights.maximum(own_floor).log_(), alpha=diversity)
            odds = logits.masked_fill_(weights == 0, -math.inf).softmax(1)
            return pick(step, odds.nan_to_num_(0))

        return rule

    with full_precision(X.device):
        steps = pivot_by_steps(rows, rank, rule_for, keep_weights=True)
        lower, is_live = pivots_triangle(steps)
        transform = invert_lower(lower) * is_live[:, :, None]
    assert steps.weights is not None
    scale = torch.ones_like(floor[:, 0]) if rows.scale is None else rows.scale
    residuals = counted(steps.weights, floor[:, None])
    return steps.indices, residuals, transform.contiguous(), scale.contiguous()


def _residual_tangents(X: Tensor, indices: Tensor, transform: Tensor) -> Tensor:
    """(B, k, n): zeros that have the derivatives of each step's squared residuals."""
    nearly = product(transform, rows_at(X, indices))
    basis = product(whitening_near_identity(product(nearly, adjoint(nearly)), _ITERATIONS), nearly)
    removed = squares(product(basis[:, :-1], adjoint(X))).cumsum(1)
    return tangent(squares(X).sum(-1)[:, None] - functional.pad(removed, (0, 0, 1, 0)))
