"""``torchid select``."""

from typing import Any

from .._records.shapes import Names
from . import paths
from .console import Outcome, say
from .data import Data, read_data
from .source import Source


def run(options: Any) -> Outcome:
    size = options.size
    _check_rules(options)
    source = Source(options)
    _check_size(size, source)
    wanted = {"labels": source.labels(), "scores": source.amounts("scores")}
    counts_tokens = _counts_tokens(source)
    costs = None if counts_tokens else source.amounts("costs")
    aim = options.target
    if aim is not None and not paths.holds_matrix(aim):
        aim = read_data(aim, options)

    from ..data_selection import _select as choosing

    method = _method(options, aim)
    has = {name: getattr(options, name) is not None for name in ("target", "scores", "costs")}
    choosing.check_arguments(method, size, options.rtol, **has, budget=options.budget)
    for is_surveyed in (False, True):
        # The survey loads the model, and may leave rows out.
        if is_surveyed and source.data is not None:
            embedding = source.embedding
            costs = embedding.token_counts(source.data) if counts_tokens else costs
            if isinstance(aim, Data):
                embedding.survey(aim)
        known = {n: source.of_usable_rows(v) for n, v in (wanted | {"costs": costs}).items()}
        if source.count:
            _check_size(size, source)
            choosing.check_request(source.count, size, **known, budget=options.budget)
    subset = _select(source, size, method, aim, known)

    summary = source.write(subset)
    match = "" if subset.match is None else f", match {subset.match:.3f}"
    text = (
        f"Wrote {len(subset):,} of {summary['rows']:,} rows to {options.output} "
        f"(coverage {subset.coverage:.3f}{match})."
    )
    summary |= {"match": subset.match, "curve": subset.curve.tolist()}
    return Outcome(text if options.curve is None else f"{text}\n{subset.curve_table()}", summary)


def _check_rules(options: Any) -> None:
    if options.size is None and options.rtol is None and options.budget is None:
        raise ValueError("Give --size, --budget with --costs, or --rtol to let the data decide.")
    if options.target is not None and options.rtol is not None:
        raise ValueError("--target needs --size, and cannot stop at --rtol.")


def _check_size(size: int | float | None, source: Source) -> None:
    if size and source.count and size > source.count:
        raise ValueError(
            f"--size is {size}, but {source.options.data} has {source.count} usable rows."
        )


def _counts_tokens(source: Source) -> bool:
    if source.options.costs != "tokens" or source.data is None or source.data.kind != "text":
        return False
    return Names(source.data.table.extent[1]).find("tokens") is None


def _method(options: Any, aim: Any) -> str:
    from .._ops.inputs import check_stopping_rule
    from .._selectors import resolve_method
    from ..data_selection._provenance import provenance_of
    from ..data_selection._select import OWN_METHODS

    if options.rtol is not None:
        check_stopping_rule(None, options.rtol)
    if options.method not in (None, *OWN_METHODS):
        resolve_method(options.method, options.rtol, OWN_METHODS)
    if options.method is not None or not options.gradients:
        return str(options.method or "kernel")
    is_cold = provenance_of(options.cache).get("kind") == "gradients"
    if is_cold or options.rtol or options.budget or not (aim is None or isinstance(aim, Data)):
        say("Covering a cold adapter's gradients. Matching needs --size and a cache of its own.")
        return "kernel"
    return "matching"


def _select(source: Source, size: Any, method: str, aim: Any, known: dict[str, Any]) -> Any:
    import torch

    from .._selectors import resolve_method
    from ..data_selection import select
    from ..data_selection._select import OWN_METHODS

    options = source.options
    generator = torch.Generator().manual_seed(options.seed)
    if options.gradients and method == "matching" and source.data and source.data.kind != "vector":
        if not (aim is None or isinstance(aim, Data)):
            raise ValueError("To match gradients, --target must hold examples, not embeddings.")
        shared = {"labels": known["labels"], "scores": known["scores"], "generator": generator}
        return source.embedding.select_examples(source.data, size, aim, **shared)
    # The target comes first: it is small, and a fault in it should show early.
    is_data = isinstance(aim, Data)
    target = source.embedding(aim) if is_data else aim and paths.open_matrix(aim, options.key)
    streams = method in OWN_METHODS or resolve_method(method).streams
    pool = source.embeddings if streams else source.embeddings[:]
    rules = {"rtol": options.rtol, "budget": options.budget}
    return select(pool, size, method=method, target=target, generator=generator, **known, **rules)
