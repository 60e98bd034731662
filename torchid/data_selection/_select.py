"""Subsets from embeddings: the arguments, checked."""

import math
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from .._devices import on_host
from .._eager import eager
from .._numerics.precision import full_precision
from .._ops.inputs import Indices, check_generator, check_stopping_rule
from .._selectors import Selector, check_streams, resolve_method
from .._storage.distributed import Group, check_same, gather, together
from ._pool.amounts import as_amounts, as_size
from ._pool.inputs import as_pool, as_target
from ._pool.pool import Pool
from ._provenance import check_comparable, provenance_of
from ._strategies.choosers import Chooser, reserves_for
from ._strategies.constraints import Constraints
from ._strategies.labels import Classes, as_labels, check_room, group_by_class
from ._strategies.matching import matching_subset
from ._subset import Subset

OWN_METHODS = ("kernel", "matching")


@eager
@torch.no_grad()
@on_host()
def select(
    embeddings: Any,
    size: int | float | None = None,
    *,
    method: str | Selector = "kernel",
    labels: Any = None,
    target: Any = None,
    generator: torch.Generator | None = None,
    rtol: float | None = None,
    initial: Indices | None = None,
    group: Group = None,
    scores: Any = None,
    costs: Any = None,
    budget: float | None = None,
) -> Subset:
    """Choose rows that stand for the pool, or that serve a target.

    Args:
        embeddings: (n, d), compared by Euclidean distance. A path, a `StoredMatrix` or a
            ``numpy.memmap`` is streamed from disk. A data frame or a sparse matrix works too.
        size: How many rows, from 1 to n; or as a float, what share of them.
        method: ``"kernel"`` covers the pool: it pivots in a Gaussian kernel's feature space and
            refines by swaps. ``"matching"``, for gradients, makes the subset's sum point as the
            pool's or the target's does. Any selector of `torchid.interpolative` works too, but
            learns nothing past d rows.
        labels: A class, or a list of them, for each row. Each class gets its share of
            ``size``, and at least one row. A missing value is a class of its own.
        target: (m, d), embedded like the pool. Chooses rows near these, but no near-copies.
        generator: The source of randomness; torch's global state by default.
        rtol: Lets the data decide the size: stop when the ID's relative error, in the
            kernel's feature space for the default method, is this low. ``size`` then caps it.
        initial: Rows already chosen. They come first, and count in ``size`` and ``budget``.
        group: As for `torchid.interpolative`. ``labels``, ``scores``, ``costs`` and the result's
            ``assignments`` are then each rank's own; the rest is the same on every rank.
        scores: Each row's quality, not negative. It multiplies the gain of choosing the row.
        costs, budget: Each row's cost, and the most that the chosen rows may cost in all.
            ``size`` then caps their number.
    """
    problem, width = as_pool(embeddings, "embeddings", group)
    rows = problem.rows
    together(group, lambda: check_generator(generator))
    is_given = {"scores": scores, "costs": costs}
    present = {name: _on_any_rank(value, group) for name, value in is_given.items()}
    together(
        group,
        lambda: check_arguments(method, size, rtol, target is not None, budget=budget, **present),
    )
    aim = together(group, lambda: as_target(target, width, rows.width))
    together(group, lambda: check_comparable(provenance_of(embeddings), provenance_of(target)))
    check_same(
        group, size=size, rtol=rtol, method=method, initial=initial, target=aim, budget=budget
    )
    count = as_size(size, rows.count)
    limit = rows.count if count is None and budget is not None else count
    request = problem.request(limit, rtol, initial, generator, "size")
    selector = None if method in OWN_METHODS else resolve_method(method, rtol, also=OWN_METHODS)
    if selector is not None:
        check_streams(selector, rows, request)
    given = torch.arange(0) if request.initial is None else request.initial[0].cpu()
    classes = _classes(labels, rows.held, group)
    if classes is not None and count is not None:
        check_room(classes, [int(torch.isin(given, m).sum()) for m in classes.members], count)
    amounts = [
        _amounts(v, n, rows.held, group) if present[n] else None for n, v in is_given.items()
    ]
    constraints = _constraints(amounts[0], amounts[1], budget, given, classes)

    with full_precision(rows.device):
        pool = Pool(rows, generator)
        if method == "matching":
            return matching_subset(pool, count, aim, given, classes, constraints.scores)
        chooser = Chooser(pool, selector, request.rtol, constraints)
        if aim is not None:
            indices = chooser.for_target(aim, count, given, classes)
        elif classes is not None:
            indices = chooser.by_class(classes, count, given)
        else:
            indices = chooser.among(None, count, given)
        return pool.summarise(pool.agreed(indices))


def check_arguments(
    method: Any, size: Any, rtol: Any, target: bool, scores: bool, costs: bool, budget: Any
) -> None:
    """Those that contradict each other."""
    if costs != (budget is not None):
        raise ValueError("costs and budget go together. Give both, or size for a number of rows.")
    if budget is not None and not (isinstance(budget, Real) and 0 < float(budget) < math.inf):
        raise ValueError(f"budget must be a finite number above 0, got {budget!r}.")
    if budget is not None and rtol is not None:
        raise ValueError("budget and rtol each decide the size. Give one of them.")
    if target and (rtol is not None or (size is None and budget is None)):
        raise ValueError("target= needs size=, and cannot stop at a tolerance. Leave rtol out.")
    if method == "matching" and (rtol is not None or costs):
        raise ValueError("method='matching' needs size=. Leave rtol, costs and budget out.")
    if method not in OWN_METHODS and (scores or costs):
        raise ValueError(f"method={method!r} takes no scores or costs. Leave method out.")


def check_request(
    count: int, size: Any, labels: Any, scores: Any, costs: Any = None, budget: Any = None
) -> None:
    """What `select` would refuse, before the rows are embedded."""
    classes = _classes(labels, count, None)
    if size is not None:
        check_stopping_rule(size := as_size(size, count), None, "size")
        if size > count:
            raise ValueError(f"size is {size}, but data has only {count} rows. Use at most that.")
        if classes is not None:
            check_room(classes, [0] * len(classes.members), size)
    scores = None if scores is None else as_amounts(scores, "scores", count)
    costs = None if costs is None else as_amounts(costs, "costs", count)
    _constraints(scores, costs, budget, torch.arange(0), classes)


def _constraints(
    scores: Tensor | None, costs: Tensor | None, budget: Any, given: Tensor, classes: Classes | None
) -> Constraints:
    if scores is not None and not scores.any():
        raise ValueError("scores are all zero. Give better rows a score above 0.")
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


def _amounts(values: Any, name: str, held: int, group: Group) -> Tensor:
    own = together(group, lambda: as_amounts([] if values is None else values, name, held))
    return own if group is None else torch.cat(gather(group, own))


def _classes(labels: Any, held: int, group: Group) -> Classes | None:
    if not _on_any_rank(labels, group):
        return None
    own = together(group, lambda: as_labels([] if labels is None else labels, held))
    parts = [own] if group is None else gather(group, own)
    return group_by_class([label for part in parts for label in part])
