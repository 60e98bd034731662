"""From a model, its data and a bad answer to the rows that taught it."""

import os
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from .._data.corpus import Corpus
from .._data.records.conversion import as_columns, cell
from .._data.records.forms import Chat, Completion, Pair, Record
from .._data.records.shapes import Names
from .._data.records.values import as_text, is_blank
from .._devices import on_host
from .._embeddings.embedder import Options
from .._embeddings.gradients.embedder import GradientEmbedder
from .._modeling.source import ModelSource
from .._numerics.randomness import seeded
from .._selectors.base import check_count
from .._storage.files import PathLike
from ._influence import Influence, influence

_WARM_UP_STEPS = 64


@on_host()
def influence_examples(
    model: nn.Module | PathLike,
    data: Any,
    queries: Any,
    *,
    top: int = 20,
    instead_of: Any = None,
    output: PathLike | None = None,
    tokenizer: Any = None,
    column: str | None = None,
    completion: str | None = None,
    warmup_steps: int | None = None,
    dim: int = 4096,
    seed: int = 0,
    batch_size: int | None = None,
    max_length: int | None = None,
    progress: bool = True,
    repair: bool = False,
    skip_unusable: bool = False,
    device: str = "auto",
    dtype: str | None = None,
    trust_remote_code: bool = False,
) -> Influence:
    """Find the training rows that push a model towards some answers, such as bad ones.

    The model and torch's random state are left as they were.

    Args:
        model: A module, or the name or folder of a model or of a trained adapter. For a model that
            was finetuned in full, pass its base: what a model has learnt leaves little gradient.
        data: The training rows, in any form that `select_examples` takes. Rows of a test or
            validation split taught nothing, and are left out.
        queries: Rows in the same form, each with an answer or a label to explain.
        top: How many rows to give for each query, each way.
        instead_of: What was wanted in each query's place: the name of a column of ``queries``, a
            list of answers or labels, or whole rows. It sharpens the result a good deal.
        output: A folder that keeps the gradients of ``data``, so that a second question costs only
            its own rows.
        tokenizer: The model's tokenizer or processor. A model given by name brings its own.
        column: The column that holds the example. By default it is found by its name.
        completion: The column that answers it.
        warmup_steps: How many steps of 4 rows a temporary adapter trains first. By default a
            trained adapter takes none, and any other model 64.
        dim: The width of a gradient's projection.
        seed: Fixes the warm-up.
        batch_size: Examples for each model call. By default a budget of tokens decides.
        max_length: Longer examples are cut, with a warning. By default it is the model's limit.
        progress: Whether to say what was read, and show progress bars.
        repair: Whether to embed a damaged shard of ``output`` again.
        skip_unusable: Whether to leave out, with a note, rows of ``data`` that are empty or have
            nothing to score. Otherwise they are an error.
        device: Where a model that is given by name runs.
        dtype: The name of such a model's dtype, or ``"auto"`` for the one it was saved in.
        trust_remote_code: Whether such a model may run its own code.

    Returns:
        An `Influence`. Its indices count all rows of ``data``, the skipped ones too.

    Raises:
        ValueError: If a query has nothing to score, or ``output`` was made by another call.

    Example:
        >>> from torchid import data_selection
        >>> rows = [{"prompt": f"Say {n}:", "completion": f" {n}"} for n in ("one", "two", "six")]
        >>> found = data_selection.influence_examples(
        ...     "distilbert/distilgpt2", rows, rows[1:2], top=1, warmup_steps=0, progress=False
        ... )
        >>> found.indices
        tensor([[1]])
    """
    check_count("top", top)
    check_count("dim", dim, least=2)
    if warmup_steps is not None:
        check_count("warmup_steps", warmup_steps, least=0)
    source = ModelSource(
        model=model,
        tokenizer=tokenizer,
        for_gradients=True,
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
    )
    corpus = Corpus.open(data, column=column, completion=completion)
    if corpus.table is None:
        raise ValueError("data is a matrix. For ready embeddings, call influence.")
    with seeded(seed):
        corpus = source.read(corpus, skip_unusable).for_training()
        asked = _opened(queries, "queries", corpus, source, instead_of)
        rewinds = not warmup_steps and _has_trained_adapter(source.loaded[0])
        if warmup_steps is None:
            warmup_steps = 0 if rewinds else _WARM_UP_STEPS
        embedder = GradientEmbedder(
            source, options, steps=warmup_steps, dim=dim, seed=seed, rewinds=rewinds
        )
        records = list(embedder.records_of(asked))
        wanted = _wanted(instead_of, records, asked, corpus, embedder)
        embedder.check([*records, *wanted])
        corpus = embedder.usable(corpus, skip_unusable)
        pool = embedder.embed(corpus).rows
        directions = embedder.beside_the_pool(records)
        others = embedder.beside_the_pool(wanted) if wanted else None
    found = influence(pool, directions, top=top, instead_of=others)
    positions = torch.from_numpy(corpus.positions())
    return replace(found, indices=positions[found.indices], opposed=positions[found.opposed])


def _opened(rows: Any, name: str, pool: Corpus, source: ModelSource, column: Any = None) -> Corpus:
    """With the pool's columns, if it has them. No row may be skipped, since they come in pairs."""
    opened = Corpus.open(rows, named=[pool.column, pool.completion, column], name=name)
    if all(each is None or opened.has_column(each) for each in (pool.column, pool.completion)):
        opened = replace(opened, column=pool.column, completion=pool.completion)
    return source.read(opened, skip_empty=False)


def _has_trained_adapter(model: nn.Module) -> bool:
    factors = (each for name, each in model.named_parameters() if "lora_B" in name)
    return any(bool(each.any()) for each in factors if not each.is_meta)


def _wanted(
    instead_of: Any, records: list[Record], asked: Corpus, pool: Corpus, embedder: GradientEmbedder
) -> list[Record]:
    if instead_of is None:
        return []
    if isinstance(instead_of, str) and asked.has_column(instead_of):
        path = Names(asked.rows.extent[1]).path(instead_of)
        instead_of = [cell(as_columns(row.value), path) for row in asked.rows]
        are_answers = True
    elif isinstance(instead_of, str) and not os.path.exists(instead_of):
        raise ValueError(
            f"instead_of={instead_of!r:.40} is neither a column of the queries nor a file. For "
            "the answers themselves, pass a list."
        )
    else:
        is_list = isinstance(instead_of, list | tuple)
        are_answers = is_list and all(isinstance(each, str | int | float) for each in instead_of)
    if not are_answers:
        opened = _opened(instead_of, "instead_of", pool, embedder.source)
        instead_of = list(embedder.records_of(opened))
    if len(instead_of) != len(records):
        raise ValueError(
            f"instead_of has {len(instead_of)} rows, and queries {len(records)}. Give one wanted "
            "answer for each query."
        )
    if not are_answers:
        return instead_of
    return [_with_answer(*pair) for pair in zip(records, instead_of, strict=True)]


def _with_answer(record: Record, answer: Any) -> Record:
    if is_blank(answer):
        raise ValueError(f"{record.place} has no wanted answer. Fill it in, or remove the row.")
    text = as_text(answer)
    if isinstance(record, Completion):
        own = record.completion
        return replace(record, completion=own[: len(own) - len(own.lstrip())] + text.lstrip())
    if isinstance(record, Chat) and record.turns[-1].role == "assistant":
        last = replace(record.turns[-1], parts=(text,), calls=(), reasoning="")
        return replace(record, turns=(*record.turns[:-1], last))
    if isinstance(record, Pair) and record.answer is not None:
        return replace(record, answer=text)
    if record.label is not None:
        return replace(record, label=answer)
    raise ValueError(
        f"{record.place} has no answer or label to replace. Give whole rows as instead_of."
    )
