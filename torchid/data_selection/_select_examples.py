"""From a model and data to a subset, in one call."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, cast

import torch
from torch import Tensor, nn

from .._data.corpus import Corpus
from .._devices import on_host
from .._embeddings.embedder import Embedder, Options, ReadyEmbeddings
from .._embeddings.feature_embedder import FeatureEmbedder, SkeletonSize, check_skeleton
from .._embeddings.gradients.embedder import GradientEmbedder, as_directions
from .._modeling.source import ModelSource
from .._numerics.randomness import seed_from
from .._numerics.rows import TensorRows
from .._ops.batch import Batch
from .._ops.inputs import Indices, check_generator
from .._selection.inputs import as_factors, as_size
from .._selection.strategies import Method, resolve_strategy
from .._selection.strategies.matching import Matching
from .._selection.strategies.precedence import Precedence
from .._selectors.base import check_count
from .._storage.distributed import Group, check_same, joined, own_span
from .._storage.files import PathLike
from .._storage.manifest import holds_matrix
from .._storage.matrix import StoredMatrix
from ._audit.auditor import Auditor
from ._audit.decisions import read_decisions
from ._audit.result import Audit
from ._rounds import earlier_rows, names_files
from ._screening import Screening, precedence_in, say_what_was_left_out
from ._select import Quotas, SelectionOptions, select_rows
from ._subset import Subset


@on_host()
def select_examples(
    model: nn.Module | PathLike | None,
    data: Any,
    size: int | float | None = None,
    *,
    by: Literal["features", "gradients"] = "features",
    tokenizer: Any = None,
    target: Any = None,
    generator: torch.Generator | None = None,
    column: str | None = None,
    completion: str | None = None,
    labels: Any = None,
    scores: Any = None,
    warmup_steps: int = 64,
    dim: int = 4096,
    batch_size: int | None = None,
    max_length: int | None = None,
    progress: bool = True,
    output: PathLike | None = None,
    repair: bool = False,
    skeleton: int | Literal["auto", "all"] | None = "auto",
    method: Method | None = None,
    costs: Any = None,
    budget: float | None = None,
    rtol: float | None = None,
    initial: Indices | PathLike | Sequence[PathLike] | None = None,
    quotas: Quotas = "proportional",
    embeddings: Any = None,
    skip_unusable: bool = False,
    device: str = "auto",
    dtype: str | None = None,
    trust_remote_code: bool = False,
    group: Group = None,
    audit: bool | Literal["auto"] | Audit = "auto",
    reviewed: Any = None,
) -> Subset:
    """Choose the examples to label or finetune on.

    The model and torch's random state are left as they were.

    Args:
        model: A module, or a model's name or folder. None takes the default encoder for the
            kind of data, such as MiniLM for text. Gradients need the model that you will train.
        data: The pool, in any form that `feature_embeddings` takes. Rows of a test or validation
            split are never chosen.
        size: How many rows to choose, or as a float, what share of them.
        by: ``"features"`` chooses by the model's hidden states, in one forward pass.
            ``"gradients"`` warms up a copy of the model's adapter, or a temporary one, and
            matches the summed gradient. It needs answers, and costs about two epochs.
        tokenizer: The model's tokenizer or processor. A model given by name brings its own.
        target: Examples of what the model should get good at, read as ``data`` is, or the
            path of their embeddings.
        generator: The source of randomness. By default it is torch's global state.
        column: The column that holds the example. By default it is found by its name.
        completion: The column that answers it.
        labels: A class for each row, or a column's name, such as ``"meta.source"``. Every
            class is represented.
        scores: Each row's quality, or a column's name. Higher is better.
        warmup_steps: How many steps of 4 examples the adapter trains, at most one epoch.
        dim: The width of a gradient's projection.
        batch_size: Examples for each model call. By default a budget of tokens decides.
        max_length: Longer examples are cut, with a warning. By default it is the model's limit.
        progress: Whether to say what was read, and show progress bars.
        output: A folder that keeps the embeddings. The same call resumes from it, and one
            with another size or target needs no second pass.
        repair: Whether to embed a damaged shard of ``output`` again.
        skeleton: With ``by="features"``, how many rows the model sees. The others are
            interpolated. None and ``"all"`` embed every row. ``"auto"`` takes a skeleton where
            that saves minutes, and otherwise follows what ``output`` holds.
        method: As for `select`. By default features are herded where the rows have answers, and
            otherwise covered. Gradients are matched.
        costs: Each row's cost, a column's name, or ``"tokens"`` to count the model's tokens.
        budget: The most that the chosen rows may cost in all.
        rtol: A relative error that decides the size, as for `select`.
        initial: The output file of an earlier round, a list of those, or positions. Those rows are
            chosen already, and count in ``size``. A file's rows are found by their content.
        quotas: With ``labels``, ``"proportional"`` or ``"equal"`` shares for the classes.
        embeddings: Ready embeddings, one for each row, or the name of a column of them. No model
            is then used.
        skip_unusable: Whether to leave out, with a note, rows that are empty or have nothing
            to score. Otherwise they are an error.
        device: Where a model that is given by name runs.
        dtype: The name of such a model's dtype, or ``"auto"`` for the one it was saved in.
        trust_remote_code: Whether such a model may run its own code.
        group: A ``torch.distributed`` group that shares the work of ``by="features"``. Every
            rank passes the same arguments, and gets the same subset.
        audit: Whether to leave out the rows whose answer or label seems wrong, as `audit_examples`
            finds them. ``"auto"`` does so wherever there are answers or labels. Under gradients the
            audit uses the default encoder. An `Audit` of ``data`` is used as it is.
            If too few rows are then left, the subset is smaller than ``size``.
        reviewed: A sheet from `write_flagged` with a person's decisions. The rows that it drops
            are left out, its labels replace the data's, and what it keeps is not left out.

    Returns:
        A `Subset`. Its indices count all rows of ``data``, the skipped ones too.

    Raises:
        ValueError: If the arguments contradict each other or the data, a row cannot be used,
            or ``output`` was made by another call. The model has not run by then.

    Example:
        >>> from torchid import data_selection
        >>> subset = data_selection.select_examples(
        ...     None, "queries.csv", 12, labels="category", progress=False
        ... )
        >>> len(subset)
        12
    """
    _check_options(by, skeleton, warmup_steps, dim, batch_size, generator)
    wanted = SelectionOptions(
        size=size,
        method=method,
        rtol=rtol,
        budget=budget,
        initial=None if names_files(initial) else cast(Any, initial),
        labels=labels,
        scores=scores,
        costs=costs,
        quotas=quotas,
    )
    _check_wanted(wanted, has_target=target is not None)
    corpus = Corpus.open(
        data, column=column, completion=completion, named=[labels], embeddings=embeddings
    )
    source = ModelSource(
        model=model,
        tokenizer=tokenizer,
        for_gradients=by == "gradients" and corpus.matrix is None,
        device=device,
        trust_remote_code=trust_remote_code,
        dtype=dtype,
    )
    options = Options(
        batch_size=batch_size,
        max_length=max_length,
        progress=progress,
        output=output,
        repair=repair,
        follows_data=True,
    ).for_rank(group)
    # Adapters are drawn on the CPU, and nothing here runs dropout on a device.
    with torch.random.fork_rng(devices=[]):
        seed = seed_from(generator)
        torch.default_generator.manual_seed(seed)
        if corpus.matrix is None:
            corpus = source.read(corpus, skip_unusable)
        decisions = read_decisions(reviewed, corpus, labels)
        corpus = decisions.applied_to(corpus)
        earlier = None
        if names_files(initial):
            earlier = earlier_rows(initial, corpus)
            wanted = replace(wanted, initial=earlier.chosen)
            corpus = corpus.without(earlier.copies)
        corpus = corpus.for_training(_given_rows(wanted, corpus).tolist())
        aim = _open_target(target, corpus, source, skip_unusable)
        _checked_values(wanted, corpus, embedder=None)
        if group is not None and (corpus.has_embeddings or by != "features"):
            raise ValueError(
                "group= shares the work of by='features'. Leave it out, or use select."
            )
        embedder: Embedder
        auditor = Auditor(embedder=None, seed=seed, group=group)
        if corpus.has_embeddings:
            embedder = ReadyEmbeddings()
        elif by == "features":
            embedder = FeatureEmbedder(source.or_default(corpus), options, skeleton, group)
            auditor = replace(auditor, embedder=embedder)
        else:
            embedder = GradientEmbedder(source, options, steps=warmup_steps, dim=dim, seed=seed)
            encoder = _encoder_beside_gradients(corpus, options, skeleton, device)
            auditor = replace(auditor, embedder=encoder, shares_cache=False)
        screening = Screening(
            wanted=audit,
            auditor=auditor,
            labels=labels,
            decisions=decisions,
            rows_are_features=not isinstance(embedder, GradientEmbedder),
        )
        screening.check(corpus)
        corpus = embedder.usable(corpus, skip_unusable)
        if aim is not None:
            aim = embedder.usable(aim, skip_unusable)
        subset = _choose(corpus, aim, embedder, screening, wanted, seed=seed, group=group)
    if earlier is not None:
        subset = replace(subset, is_new=~torch.isin(subset.indices, torch.tensor(earlier.chosen)))
    return subset


def _choose(
    corpus: Corpus,
    target: Corpus | None,
    embedder: Embedder,
    screening: Screening,
    wanted: SelectionOptions,
    *,
    seed: int,
    group: Group,
) -> Subset:
    """Whatever can be refused is refused before the model runs. Ranks share out the rows."""
    wanted = _checked_values(wanted, corpus, embedder)
    if wanted.method is None:
        is_for_training = screening.rows_are_features and corpus.has_answers
        wanted = replace(wanted, method="herding" if is_for_training else embedder.method)
    strategy = resolve_strategy(wanted.method or "kernel", wanted.rtol)
    check_same(group, rows=corpus.count)

    embedded = embedder.embed(corpus.shared_among(group), target)
    if isinstance(embedder, GradientEmbedder) and not isinstance(strategy, Matching):
        embedded = as_directions(embedded)
    found = screening.audit(corpus, embedded.rows)
    suspects = screening.suspects_in(found)
    precedence = precedence_in(corpus, found, suspects)

    wanted = _own_values(wanted, own_span(group, corpus.count))
    if embedded.scores is not None:
        wanted = replace(wanted, scores=_trusted_scores(embedded.scores, wanted.scores, precedence))
    rows = embedded.rows
    if isinstance(rows, StoredMatrix) and not strategy.streams and group is None:
        rows = rows[:]
    subset = select_rows(
        rows,
        wanted,
        target=embedded.target,
        generator=torch.Generator().manual_seed(seed),
        group=group,
        seen=embedded.seen,
        precedence=precedence,
    )
    subset = _among_all_rows(replace(subset, fidelity=embedded.fidelity), corpus, group)
    if target is not None:
        subset = _with_names(subset, corpus, target)
    say_what_was_left_out(subset, suspects, as_size(wanted.size, corpus.count), wanted)
    return replace(subset, audit=found, corrections=screening.corrections or None)


def _with_names(subset: Subset, corpus: Corpus, target: Corpus) -> Subset:
    """``serves`` then counts all rows of the target, the skipped ones too."""
    assert subset.serves is not None
    serves = torch.from_numpy(target.positions())[subset.serves]
    names = corpus.names_of(list(subset))
    return replace(
        subset, serves=serves, names=names, served_names=target.names_of(serves.tolist())
    )


def _open_target(
    target: Any, corpus: Corpus, source: ModelSource, skip_unusable: bool
) -> Corpus | None:
    if target is None:
        return None
    is_a_path = isinstance(target, str | os.PathLike)
    if corpus.matrix is not None and is_a_path and not holds_matrix(target):
        raise ValueError("With ready embeddings, the target must be embeddings too.")
    if corpus.matrix is not None or holds_matrix(target):
        return Corpus.of_matrix(target, "target")
    opened = Corpus.open(target, column=corpus.column, completion=corpus.completion, name="target")
    return source.read(opened, skip_unusable)


def _encoder_beside_gradients(
    corpus: Corpus, options: Options, skeleton: SkeletonSize, device: str
) -> FeatureEmbedder | None:
    """The default one, for the audit. The limits that were given are the other model's."""
    if corpus.kind == "vector" or "model inputs" in corpus.shapes:
        return None
    source = ModelSource(model=None, device=device).or_default(corpus)
    return FeatureEmbedder(source, replace(options, batch_size=None, max_length=None), skeleton)


def _checked_values(
    wanted: SelectionOptions, corpus: Corpus, embedder: Embedder | None
) -> SelectionOptions:
    """With values and positions for the usable rows. Only an embedder can count tokens."""
    given = _initial(wanted, corpus)
    values = replace(wanted, initial=given, labels=corpus.labels(wanted.labels))
    if wanted.scores is not None:
        values = replace(values, scores=corpus.numbers(wanted.scores, "scores"))
    counts_tokens = (
        isinstance(wanted.costs, str)
        and wanted.costs == "tokens"
        and corpus.contents is not None
        and not corpus.has_column("tokens")
    )
    if counts_tokens and embedder is None:
        values = replace(values, costs=None)
    elif counts_tokens and embedder is not None:
        values = replace(values, costs=torch.from_numpy(embedder.count_tokens(corpus)))
    elif wanted.costs is not None:
        values = replace(values, costs=corpus.numbers(wanted.costs, "costs"))
    values.check_room(corpus.count, given)
    return values


def _given_rows(wanted: SelectionOptions, corpus: Corpus) -> Tensor:
    if wanted.initial is None:
        return torch.arange(0)
    batch = Batch.of_rows(TensorRows(torch.empty(1, corpus.total, 0), "data"))
    return batch.checked_indices(wanted.initial, "initial", allow_empty=True)[0]


def _initial(wanted: SelectionOptions, corpus: Corpus) -> Tensor:
    """As positions among the usable rows."""
    given = _given_rows(wanted, corpus)
    unusable = corpus.left_out.intersection(given.tolist())
    if unusable:
        raise ValueError(f"initial holds {min(unusable)}, a row that cannot be used. Leave it out.")
    return torch.searchsorted(torch.from_numpy(corpus.positions()), given)


def _own_values(wanted: SelectionOptions, span: slice) -> SelectionOptions:
    """Each rank passes on the labels, scores and costs of its own rows."""
    for name in ("labels", "scores", "costs"):
        values = getattr(wanted, name)
        if values is not None:
            wanted = replace(wanted, **{name: values[span]})
    return wanted


def _trusted_scores(trust: Tensor, given: Tensor | None, precedence: Precedence | None) -> Tensor:
    if given is None:
        scores = trust
    else:
        scores = trust * as_factors(given)
    if precedence is not None and not precedence.is_flagged.all():
        # Flagged rows are no part of the sum that is matched.
        return scores.masked_fill(precedence.is_flagged, 0)
    return scores


def _among_all_rows(subset: Subset, corpus: Corpus, group: Group) -> Subset:
    """With the assignments of every rank, and with positions that count the skipped rows too."""
    assert subset.assignments is not None
    assignments = joined(group, subset.assignments)
    if not corpus.left_out:
        return replace(subset, assignments=assignments)
    positions = torch.from_numpy(corpus.positions())
    assignments = torch.full((corpus.total,), -1).index_put_((positions,), assignments)
    return replace(subset, indices=positions[subset.indices], assignments=assignments)


def _check_wanted(wanted: SelectionOptions, has_target: bool) -> None:
    if all(each is None for each in (wanted.size, wanted.rtol, wanted.budget, wanted.costs)):
        raise ValueError(
            "Give size (--size): a number of rows, or a share of them such as 0.1. Or give a "
            "budget with costs, or rtol to let the data decide."
        )
    has_scores = wanted.scores is not None
    wanted.strategy(
        has_target=has_target, has_scores=has_scores, has_costs=wanted.costs is not None
    )


def _check_options(
    by: str, skeleton: Any, warmup_steps: int, dim: int, batch_size: int | None, generator: Any
) -> None:
    if by not in ("gradients", "features"):
        raise ValueError(f"by must be 'gradients' or 'features', got {by!r}.")
    check_skeleton(skeleton)
    if skeleton not in ("auto", "all", None) and by == "gradients":
        raise ValueError(
            "Gradients cannot be interpolated well enough to choose by. Leave skeleton out, "
            "or choose by features."
        )
    check_generator(generator)
    check_count("warmup_steps", warmup_steps, least=0)
    check_count("dim", dim, least=2)
    if batch_size is not None:
        check_count("batch_size", batch_size)
