"""Subsets from embeddings: the arguments, checked."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from .._data.labels import as_labels
from .._devices import on_host
from .._embeddings.provenance import check_comparable, provenance_of
from .._numerics.precision import full_precision
from .._numerics.tracing import eager
from .._ops import calls
from .._ops.batch import Batch
from .._ops.inputs import Indices, check_generator, check_stopping_rule
from .._selection.inputs import as_costs, as_factors, as_numbers, as_pool, as_size, as_target
from .._selection.pool import Pool
from .._selection.strategies import Method, Strategy, SubsetRequest, constrained, resolve_strategy
from .._selection.strategies.base import Constraints
from .._selection.strategies.classes import Classes, check_room, group_by_class
from .._selection.strategies.cover import Cover
from .._selection.strategies.precedence import Precedence
from .._selection.strategies.quotas import reserves_for
from .._selectors import Selector
from .._storage.arrays import Array
from .._storage.distributed import Group, check_same, fail_on_all_ranks, gather
from ._subset import Subset

Quotas = Literal["proportional", "equal"]


@dataclass(frozen=True)
class SelectionOptions:
    """As for `select`. In the pipeline, labels, scores and costs may also name a column."""

    size: int | float | None = None
    method: Method | None = None
    rtol: float | None = None
    budget: float | None = None
    initial: Indices | None = None
    labels: Any = None
    scores: Any = None
    costs: Any = None
    quotas: Quotas = "proportional"

    def strategy(self, usual: str, has_target: bool) -> Strategy:
        if self.size is None and self.rtol is None and self.budget is None and self.costs is None:
            raise ValueError(
                "Give size (--size): a number of rows, or a share of them such as 0.1. Or give a "
                "budget with costs, or rtol to let the data decide."
            )
        method = usual if self.method is None else self.method
        given = (has_target, self.scores is not None, self.costs is not None)
        return checked_strategy(method, self.size, self.rtol, self.budget, self.quotas, *given)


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
    options = SelectionOptions(size, method, rtol, budget, initial, labels, scores, costs, quotas)
    return select_rows(embeddings, options, target, generator, group)


@torch.no_grad()
def select_rows(
    embeddings: Any,
    options: SelectionOptions,
    target: Any,
    generator: torch.Generator | None,
    group: Group,
    seen: Tensor | None = None,
    precedence: Precedence | None = None,
) -> Subset:
    """``seen`` are those of this process's interpolated rows that the model ran on."""
    size, method, rtol, budget, initial, labels, scores, costs, quotas = vars(options).values()
    problem, width = as_pool(embeddings, "embeddings", group)
    rows = problem.rows
    fail_on_all_ranks(group, lambda: check_generator(generator))
    has_scores, has_costs = (_on_any_rank(values, group) for values in (scores, costs))
    given_values = (target is not None, has_scores, has_costs)
    strategy = fail_on_all_ranks(
        group, lambda: checked_strategy(method, size, rtol, budget, quotas, *given_values)
    )
    aim = fail_on_all_ranks(group, lambda: as_target(target, width, rows.width))
    fail_on_all_ranks(
        group, lambda: check_comparable(provenance_of(embeddings), provenance_of(target))
    )
    rules = {"size": size, "rtol": rtol, "budget": budget, "quotas": quotas}
    check_same(group, method=method, initial=initial, target=aim, **rules)
    count = as_size(size, rows.count)
    limit = rows.count if count is None and budget is not None else count
    checked = problem.request(limit, rtol, initial, generator, "size")
    given = torch.arange(0) if checked.initial is None else checked.initial[0].cpu()
    classes = _classes(labels, rows.held, group)
    if classes is not None and count is not None:
        check_room(classes, [int(torch.isin(given, m).sum()) for m in classes.members], count)
    if classes is not None and quotas == "equal":
        classes = replace(classes, weights=[1.0] * len(classes.members))

    def of_all_ranks(values: Any, convert: Callable[[Any], Tensor]) -> Tensor:
        own = fail_on_all_ranks(group, lambda: convert([] if values is None else values))
        return own if group is None else torch.cat(gather(group, own))

    if has_scores:
        scores = of_all_ranks(scores, partial(as_numbers, name="scores", count=rows.held))
    if has_costs:
        costs = of_all_ranks(costs, partial(as_costs, count=rows.held))
    constraints = _constraints(scores, costs, budget, given, classes)
    if (
        _on_any_rank(seen, group)
        and isinstance(strategy, Cover)
        and strategy.prefers_seen
        and not has_costs
    ):
        is_seen = torch.zeros(rows.held).index_fill_(0, given[:0] if seen is None else seen, 1)
        constraints = constraints.preferring(of_all_ranks(is_seen, Tensor.bool), count, aim)
    request = SubsetRequest(limit, checked.rtol, given, constraints, classes=classes, target=aim)
    request = request if precedence is None else precedence.narrowed(request)

    with full_precision(rows.device):
        pool = Pool(rows, generator)
        choice = constrained(strategy, request).choose(pool, request)
        subset = pool.summarise(pool.agreed(choice.indices))
    weights = subset.weights if choice.weights is None else choice.weights
    return replace(subset, weights=weights, match=choice.match)


def checked_strategy(
    method: Method,
    size: Any,
    rtol: Any,
    budget: Any,
    quotas: str,
    has_target: bool,
    has_scores: bool,
    has_costs: bool,
) -> Strategy:
    """The strategy that ``method`` names, unless the arguments contradict each other."""
    if has_costs != (budget is not None):
        raise ValueError("costs and budget go together. Give both, or size for a number of rows.")
    if budget is not None and not (isinstance(budget, Real) and 0 < float(budget) < math.inf):
        raise ValueError(f"budget must be a finite number above 0, got {budget!r}.")
    if budget is not None and rtol is not None:
        raise ValueError("budget and rtol each decide the size. Give one of them.")
    if has_target and (rtol is not None or (size is None and budget is None)):
        raise ValueError("target= needs size=, and cannot stop at a tolerance. Leave rtol out.")
    if quotas not in get_args(Quotas):
        raise ValueError(f"quotas must be 'proportional' or 'equal', got {quotas!r}.")
    if rtol is not None:
        check_stopping_rule(None, rtol)
    strategy = resolve_strategy(method, rtol)
    if (has_scores or has_costs) and not strategy.reads_constraints:
        raise ValueError(f"method={method!r} takes no scores or costs. Leave method out.")
    return strategy


def check_request(
    count: int, size: Any, given: Tensor, labels: Any, scores: Any, costs: Any, budget: Any
) -> None:
    """What `select` would refuse, before the rows are embedded."""
    classes = _classes(labels, count, None)
    if size is not None:
        check_stopping_rule(size := as_size(size, count), None, "size")
        if size > count:
            raise ValueError(
                f"size is {size}, but only {count} rows can be used. Use at most that."
            )
        if len(given) > size:
            raise ValueError(f"initial holds {len(given)} rows, more than size={size}. Raise size.")
        if classes is not None:
            check_room(classes, [int(torch.isin(given, m).sum()) for m in classes.members], size)
    scores = None if scores is None else as_numbers(scores, "scores", count)
    _constraints(scores, None if costs is None else as_costs(costs, count), budget, given, classes)


def _constraints(
    scores: Tensor | None, costs: Tensor | None, budget: Any, given: Tensor, classes: Classes | None
) -> Constraints:
    if scores is not None and not scores.any():
        raise ValueError("scores are all zero. Give better rows a higher score.")
    scores = None if scores is None else as_factors(scores)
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
    return value is not None if group is None else any(gather(group, value is not None))


def _classes(labels: Any, held: int, group: Group) -> Classes | None:
    if not _on_any_rank(labels, group):
        return None
    own = fail_on_all_ranks(group, lambda: as_labels([] if labels is None else labels, held))
    parts = [own] if group is None else gather(group, own)
    return group_by_class([label for part in parts for label in part])


def select_batch(
    embeddings: Tensor,
    size: int | float,
    *,
    method: str | Selector = "rbgp",
    generator: torch.Generator | None = None,
    initial: Indices | None = None,
    mask: Array | None = None,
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
