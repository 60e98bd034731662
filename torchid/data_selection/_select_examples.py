"""From a model and data to a subset, in one call."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import torch
from torch import nn

from .._data.matrices import open_matrix
from .._devices import on_host
from .._embeddings import defaults
from .._embeddings.embedder import Embedder, Options
from .._embeddings.given import GivenColumn, GivenMatrix
from .._modeling.source import ModelSource
from .._ops.inputs import Indices, check_generator
from .._selection.strategies import Method
from .._selectors.base import check_count
from .._storage.distributed import Group
from .._storage.files import PathLike
from .._storage.manifest import holds_matrix
from ._audit.auditor import Auditor
from ._audit.result import Audit
from ._inputs import examples_in, rows_beside
from ._pipeline import check_early, choose, own_random_state
from ._screening import Screening
from ._select import Quotas, SelectionOptions
from ._subset import Subset


@on_host()
def select_examples(
    model: nn.Module | PathLike | None,
    data: Any,
    size: int | float | None = None,
    *,
    by: Literal["gradients", "features"] = "gradients",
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
    initial: Indices | None = None,
    quotas: Quotas = "proportional",
    embeddings: Any = None,
    skip_unusable: bool = False,
    device: str = "auto",
    dtype: str | None = None,
    trust_remote_code: bool = False,
    group: Group = None,
    audit: bool | Literal["auto"] | Audit = "auto",
) -> Subset:
    """Choose the examples to label or finetune on.

    The model and torch's random state are left as they were.

    Args:
        model: A module, or a model's name or folder. None takes the default for the kind of
            data, such as MiniLM for the features of text and distilgpt2 for its gradients.
        data: The pool, in any form that `feature_embeddings` takes.
        size: How many rows to choose, or as a float, what share of them.
        by: ``"features"`` chooses by the model's hidden states, in one forward pass. Prefer it.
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
        initial: Positions of rows that are chosen already.
        quotas: With ``labels``, ``"proportional"`` or ``"equal"`` shares for the classes.
        embeddings: Ready embeddings, one for each row. No model is then used.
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

    Returns:
        A `Subset`. Its indices count all rows of ``data``, the skipped ones too.

    Raises:
        ValueError: If the arguments contradict each other or the data, a row cannot be used,
            or ``output`` was made by another call. The model has not run by then.

    Example:
        >>> from torchid import data_selection
        >>> subset = data_selection.select_examples(
        ...     None, "queries.csv", 12, by="features", labels="category", progress=False
        ... )
        >>> len(subset)
        12
    """
    _check_options(by, skeleton, warmup_steps, dim, batch_size, generator)
    wanted = SelectionOptions(size, method, rtol, budget, initial, labels, scores, costs, quotas)
    wanted.strategy("kernel", target is not None)
    source = ModelSource(model, tokenizer, by == "gradients", device, trust_remote_code, dtype)
    embedder: Embedder | None = None
    with own_random_state(generator) as seed:
        if embeddings is not None or holds_matrix(data):
            matrix = open_matrix(data if embeddings is None else embeddings)
            rows, embedder = rows_beside(data, matrix, labels), GivenMatrix(matrix)
            if isinstance(target, str | os.PathLike) and not holds_matrix(target):
                raise ValueError("With ready embeddings, the target must be embeddings too.")
            target = None if target is None else open_matrix(target, "target")
        else:
            rows = examples = examples_in(data, source, column, completion, skip_unusable, labels)
            if examples.kind == "vector" and examples.records.needs.vectors:
                embedder = GivenColumn()
            elif source.model is None:
                source = replace(source, kind=examples.kind)
            if holds_matrix(target):
                target = open_matrix(target, "target")
            elif target is not None:
                target = examples_in(
                    target, source, column, completion, skip_unusable, name="target"
                )
        wanted = check_early(rows, wanted)
        if group is not None and (embedder is not None or by != "features"):
            raise ValueError(
                "group= shares the work of by='features'. Leave it out, or use select."
            )
        if group is not None and output is not None:
            output = Path(output, f"rank-{group.rank()}")
        options = Options(batch_size, max_length, progress, output, None, repair, follows_data=True)
        is_features = by == "features" or embedder is not None
        encoder = source if is_features else ModelSource(None, device=device, kind=examples.kind)
        auditor = Auditor(encoder, options, skeleton, None, seed, group)
        if not is_features:  # The limits that were given are the other model's.
            own = Options(None, None, progress, output, None, repair, follows_data=True)
            auditor = replace(auditor, options=own, shares_cache=False)
        screening = Screening(audit, auditor, wanted.labels, is_features)
        screening.check(rows)
        if embedder is None and by == "features":
            embedder = defaults.for_features(source, options, examples, skeleton, group)
        elif embedder is None:
            is_ready = target is not None and not hasattr(target, "records")
            embedder = defaults.for_gradients(source, options, method, is_ready, warmup_steps, dim)
        return choose(rows, embedder, target, wanted, skip_unusable, seed, screening, group)


def _check_options(
    by: str, skeleton: Any, warmup_steps: int, dim: int, batch_size: int | None, generator: Any
) -> None:
    if by not in ("gradients", "features"):
        raise ValueError(f"by must be 'gradients' or 'features', got {by!r}.")
    defaults.check_skeleton(skeleton)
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
