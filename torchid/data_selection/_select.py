"""Subsets from embeddings: the arguments, checked."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from .._data.columns import as_numbers
from .._data.labels import as_labels
from .._devices import on_host
from .._embeddings.provenance import check_comparable, provenance_of
from .._numerics.precision import full_precision
from .._numerics.tracing import eager
from .._ops import calls
from .._ops.batch import Batch
from .._ops.inputs import Indices, check_generator, check_stopping_rule
from .._selection.inputs import as_costs, as_factors, as_pool, as_size, as_target
from .._selection.pool import Pool
from .._selection.strategies import Method, Strategy, SubsetRequest, constrained, resolve_strategy
from .._selection.strategies.base import Constraints
from .._selection.strategies.classes import Classes, check_room, group_by_class
from .._selection.strategies.cover import Cover
from .._selection.strategies.precedence import Precedence
from .._selection.strategies.quotas import reserves_for
from .._selectors import Selector
from .._storage.arrays import ArrayLike
from .._storage.distributed import Group, check_same, fail_on_all_ranks, gather, joined
from ._rounds import names_files
from ._subset import Subset
from ._summary import served_examples, summarise

Quotas = Literal["proportional", "equal"]


@dataclass(frozen=True, kw_only=True)
class SelectionOptions:
    """As for `select`. In `select_examples`, labels, scores and costs may also name a column."""

    size: int | float | None
    method: Method | None
    rtol: float | None
    budget: float | None
    initial: Indices | None
    labels: Any
    scores: Any
    costs: Any
    quotas: Quotas

    def strategy(self, *, has_target: bool, has_scores: bool, has_costs: bool) -> Strategy:
        """The one that ``method`` names, unless the arguments contradict each other."""
        budget = self.budget
        if has_costs != (budget is not None):
            raise ValueError(
                "costs and budget go together. Give both, or size for a number of rows."
            )
        if budget is not None and not (isinstance(budget, Real) and 0 < float(budget) < math.inf):
            raise ValueError(f"budget must be a finite number above 0, got {budget!r}.")
        if budget is not None and self.rtol is not None:
            raise ValueError("budget and rtol each decide the size. Give one of them.")
        if has_target and (self.rtol is not None or (self.size is None and budget is None)):
            raise ValueError("target= needs size=, and cannot stop at a tolerance. Leave rtol out.")
        if self.quotas not in get_args(Quotas):
            raise ValueError(f"quotas must be 'proportional' or 'equal', got {self.quotas!r}.")
        if self.rtol is not None:
            check_stopping_rule(None, self.rtol)
        strategy = resolve_strategy("kernel" if self.method is None else self.method, self.rtol)
        if (has_scores or has_costs) and not strategy.reads_constraints:
            raise ValueError(f"method={self.method!r} takes no scores or costs. Leave method out.")
        return strategy

    def check_room(self, count: int, given: Tensor) -> None:
        """What `select` would refuse for so many rows, before they are embedded."""
        classes = _classes(self.labels, count, None)
        if self.size is not None:
            size = as_size(self.size, count)
            check_stopping_rule(size, None, "size")
            if size > count:
                raise ValueError(
                    f"size is {size}, but only {count} rows can be used. Use at most that."
                )
            if len(given) > size:
                raise ValueError(
                    f"initial holds {len(given)} rows, more than size={size}. Raise size."
                )
            _check_classes_fit(classes, given, size)
        scores = _of_all_ranks(self.scores, partial(as_numbers, name="scores", count=count), None)
        costs = _of_all_ranks(self.costs, partial(as_costs, count=count), None)
        _constraints(scores, costs, self.budget, given, classes)


@eager
@on_host()
def select(
    embeddings: Any,
    size: int | float | None = None,
    *,
    method: Method = "kernel",
    labels: Any = None,
    target: Any = None,
    generator: torch.Generator | None = None,
    rtol: float | None = None,
    initial: Indices | None = None,
    group: Group = None,
    scores: Any = None,
    costs: Any = None,
    budget: float | None = None,
    quotas: Quotas = "proportional",
) -> Subset:
    """Choose rows that stand for the pool, or that serve a target.

    Args:
        embeddings: (n, d), compared by Euclidean distance. A path, a `StoredMatrix` or a
            ``numpy.memmap`` is streamed from disk. A data frame or a sparse matrix works too.
        size: How many rows, from 1 to n; or as a float, what share of them.
        method: ``"kernel"`` covers the pool: it pivots in a Gaussian kernel's feature space and
            refines by swaps. ``"herding"``, for finetuning on answers, keeps the pool's
            proportions, with near copies counted once; with ``scores`` or ``rtol`` it covers.
            ``"matching"``, for gradients, makes the subset's sum point as the pool's or the
            target's does. Any selector of `torchid.interpolative` works too, but after d rows its
            residual is zero, and its further choices are arbitrary.
        labels: A class, or a list of them, for each row. Each class gets its share of
            ``size``, and at least one row. A missing value is a class of its own.
        target: (m, d), embedded like the pool. Chooses rows near these, but no near-copies.
        generator: The source of randomness; torch's global state by default.
        rtol: Lets the data decide the size: stop when the ID's relative error, in the
            kernel's feature space for the default method, is this low. ``size`` then caps it.
        initial: Rows already chosen. They come first, and count in ``size`` and ``budget``.
        group: As for `torchid.interpolative`. ``labels``, ``scores``, ``costs`` and the result's
            ``assignments`` are then each rank's own; the rest is the same on every rank.
        scores: Each row's quality; higher is better. It multiplies the gain of choosing the row.
            If any is negative, as log-probabilities are, their ranks are used.
        costs: Each row's cost. It goes with ``budget``.
        budget: The most that the chosen rows may cost in all. ``size`` then caps their number.
        quotas: With ``labels``, whether a class's share follows its size or is equal.

    Returns:
        A `Subset`, with ``indices`` (size,), ``weights`` (size,) and ``assignments`` (n,).

    Raises:
        ValueError: If the arguments contradict each other, the embeddings hold NaN, or the
            target comes from another model.

    Example:
        >>> import torch
        >>> from torchid import data_selection
        >>> two_groups = torch.eye(2).repeat(10, 1)
        >>> data_selection.select(two_groups, 2).weights
        tensor([10., 10.])
    """
    if names_files(initial):
        raise ValueError(
            "An earlier round's rows are found by their content, which embeddings lack. Call "
            "select_examples(None, data, size, embeddings=..., initial=FILE), or give positions."
        )
    options = SelectionOptions(
        size=size,
        method=method,
        rtol=rtol,
        budget=budget,
        initial=initial,
        labels=labels,
        scores=scores,
        costs=costs,
        quotas=quotas,
    )
    return select_rows(embeddings, options, target=target, generator=generator, group=group)


@torch.no_grad()
def select_rows(
    embeddings: Any,
    options: SelectionOptions,
    *,
    target: Any,
    generator: torch.Generator | None,
    group: Group,
    seen: Tensor | None = None,
    precedence: Precedence | None = None,
) -> Subset:
    """``seen`` are those of this process's interpolated rows that the model ran on."""
    batch, width = as_pool(embeddings, "embeddings", group)
    rows = batch.rows
    has_scores = _on_any_rank(options.scores, group)
    has_costs = _on_any_rank(options.costs, group)

    def checked() -> tuple[Strategy, Tensor | None]:
        check_generator(generator)
        strategy = options.strategy(
            has_target=target is not None, has_scores=has_scores, has_costs=has_costs
        )
        aim = as_target(target, width, rows.width)
        check_comparable(provenance_of(embeddings), provenance_of(target))
        return strategy, aim

    strategy, aim = fail_on_all_ranks(group, checked)
    request = _request(batch, options, aim, generator, group)
    prefers_seen = isinstance(strategy, Cover) and strategy.prefers_seen and not has_costs
    if _on_any_rank(seen, group) and prefers_seen:
        is_seen = torch.zeros(rows.held, dtype=torch.bool)
        if seen is not None:
            is_seen[seen] = True
        size = as_size(options.size, rows.count)
        constraints = request.constraints.preferring(joined(group, is_seen), size, aim)
        request = replace(request, constraints=constraints)
    if precedence is not None:
        request = precedence.narrowed(request)
    with full_precision(rows.device):
        pool = Pool(rows, generator)
        choice = constrained(strategy, request).choose(pool, request)
        subset = summarise(pool, pool.agreed(choice.indices))
        if aim is not None:
            served = served_examples(pool, subset.indices, aim, by_angle=choice.match is not None)
            subset = replace(subset, serves=served)
    if choice.weights is not None:
        subset = replace(subset, weights=choice.weights)
    return replace(subset, match=choice.match)


def _request(
    batch: Batch,
    options: SelectionOptions,
    aim: Tensor | None,
    generator: torch.Generator | None,
    group: Group,
) -> SubsetRequest:
    """The options as checked values, for the rows of every rank."""
    rows = batch.rows
    check_same(
        group,
        method=options.method,
        initial=options.initial,
        target=aim,
        size=options.size,
        rtol=options.rtol,
        budget=options.budget,
        quotas=options.quotas,
    )
    size = as_size(options.size, rows.count)
    limit = size
    if size is None and options.budget is not None:
        limit = rows.count
    checked = batch.request(limit, options.rtol, options.initial, generator, "size")
    if checked.initial is None:
        given = torch.arange(0)
    else:
        given = checked.initial[0].cpu()
    classes = _classes(options.labels, rows.held, group)
    if size is not None:
        _check_classes_fit(classes, given, size)
    if classes is not None and options.quotas == "equal":
        classes = replace(classes, weights=[1.0] * len(classes.members))
    as_scores = partial(as_numbers, name="scores", count=rows.held)
    scores = _of_all_ranks(options.scores, as_scores, group)
    costs = _of_all_ranks(options.costs, partial(as_costs, count=rows.held), group)
    constraints = _constraints(scores, costs, options.budget, given, classes)
    return SubsetRequest(limit, checked.rtol, given, constraints, classes=classes, target=aim)


def _of_all_ranks(values: Any, convert: Callable[[Any], Tensor], group: Group) -> Tensor | None:
    """A rank that has no rows may pass None."""
    if not _on_any_rank(values, group):
        return None
    own = fail_on_all_ranks(group, lambda: convert([] if values is None else values))
    return joined(group, own)


def _check_classes_fit(classes: Classes | None, given: Tensor, size: int) -> None:
    if classes is not None:
        check_room(classes, [int(torch.isin(given, each).sum()) for each in classes.members], size)


def _constraints(
    scores: Tensor | None, costs: Tensor | None, budget: Any, given: Tensor, classes: Classes | None
) -> Constraints:
    if scores is not None and not scores.any():
        raise ValueError("scores are all zero. Give better rows a higher score.")
    if scores is None:
        scores = None
    else:
        scores = as_factors(scores)
    if costs is None:
        return Constraints(scores)
    constraints = Constraints(scores, costs, float(budget) - float(costs[given].sum()))
    needs = {"the cheapest row": float(costs.min()), "the initial rows": float(costs[given].sum())}
    if classes is not None:
        reserved = sum(reserves_for(classes, given, constraints))
        needs["a row of each class"] = needs["the initial rows"] + reserved
    for what, needed in needs.items():
        if budget < needed:
            raise ValueError(f"budget is {budget:g}, below the {needed:g} for {what}. Raise it.")
    return constraints


def _on_any_rank(value: Any, group: Group) -> bool:
    return any(gather(group, value is not None))


def _classes(labels: Any, held: int, group: Group) -> Classes | None:
    if not _on_any_rank(labels, group):
        return None
    own = fail_on_all_ranks(group, lambda: as_labels([] if labels is None else labels, held))
    return group_by_class([label for part in gather(group, own) for label in part])


def select_batch(
    embeddings: Tensor,
    size: int | float,
    *,
    method: str | Selector = "rbgp",
    generator: torch.Generator | None = None,
    initial: Indices | None = None,
    mask: ArrayLike | None = None,
) -> tuple[Tensor, Tensor]:
    """Choose rows whose weighted sum approximates the sum of all rows.

    The sum is exact if the rank is at most ``size``.

    Args:
        embeddings: (..., n, d), on any device.
        size: How many rows, or as a float, what share of n.
        method: A selector, as for `torchid.interpolative`. The default draws nothing at random.
        generator: The source of randomness for a method that draws.
        initial: (j,) or (..., j), rows already chosen. They come first and count in the size.
        mask: (..., n), True where a row is real. Other rows are neither chosen nor summed. If
            too few are real, the spare places repeat the first index, with a weight of zero.

    Returns:
        Indices and weights, both (..., size). The weights are the least-squares ones, may be
        negative, and are differentiable in ``embeddings`` with the indices held fixed.

    Raises:
        ValueError: If ``size`` exceeds n, or a real row holds NaN.

    Example:
        >>> import torch
        >>> from torchid import data_selection
        >>> rows = torch.tensor([[2.0, 0.0], [0.0, 1.0], [1.0, 0.0]])
        >>> data_selection.select_batch(rows, 2)
        (tensor([0, 1]), tensor([1.5000, 1.0000]))
    """
    if getattr(embeddings, "ndim", 0) < 2:
        raise ValueError("embeddings must be a tensor of shape (..., n, d).")
    batch = Batch.of(embeddings, -2, mask, size, "embeddings")
    count = batch.X.shape[1]
    rank = as_size(size, count)
    if isinstance(rank, int) and (rank < 1 or (isinstance(count, int) and rank > count)):
        raise ValueError(f"size is {rank}, but embeddings has {count} rows. Use 1 to {count}.")
    fit = calls.decompose(batch, rank, None, method, generator, initial, "lstsq", with_error=False)
    return batch.positions(fit.indices), batch.orient(fit.weights).sum(-2)
