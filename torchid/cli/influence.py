"""``torchid influence``."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from .._data.outputs import Outputs
from . import console
from .options import (
    AsJson,
    BatchOptions,
    Cache,
    Column,
    Completion,
    Data,
    EscapeFormulas,
    Loading,
    Reading,
    Repair,
    Seed,
)

_SHOWN_QUERIES = 10
_SHOWN_OPPOSED = 3
_SHOWN_CHARACTERS = 60


def influence(
    data: Data,
    model: Annotated[str, Option(help="The trained adapter or model: a name or a folder.")],
    queries: Annotated[Path, Option(help="Rows with the answers to explain, such as bad ones.")],
    instead_of: Annotated[
        str | None, Option(help="The answers that were wanted: a column of --queries, or a file.")
    ] = None,
    top: Annotated[int, Option(min=1, help="How many rows to find for each query.")] = 20,
    flagged: Annotated[
        Path | None, Option(help="A sheet of the rows found, to decide on for --reviewed.")
    ] = None,
    warmup_steps: Annotated[
        int | None,
        Option(min=0, help="Train a temporary adapter first. [default: 64; 0 for an adapter]"),
    ] = None,
    column: Column = None,
    completion: Completion = None,
    cache: Cache = None,
    repair: Repair = False,
    seed: Seed = 0,
    escape_formulas: EscapeFormulas = True,
    *,
    batching: BatchOptions,
    reading: Reading,
    loading: Loading,
    as_json: AsJson = False,
) -> None:
    """Find the training rows that taught a model some answers."""
    wanted = None if instead_of is None else reading.embeddings(instead_of, None)
    other_file = None if isinstance(wanted, str) else wanted
    outputs = Outputs([data, queries, other_file], models=[model])
    cache = cache and outputs.cache("--cache", cache)
    sheet = flagged and outputs.review("--flagged", flagged)

    from .._data.corpus import Corpus
    from ..data_selection import influence_examples, write_flagged

    corpus = Corpus.open(reading.file(data), column=column, completion=completion)
    corpus = corpus.read(skip_empty=True, for_a_model=True)
    found = influence_examples(
        model,
        corpus,
        reading.beside(queries),
        top=top,
        instead_of=wanted,
        output=cache,
        warmup_steps=warmup_steps,
        seed=seed,
        repair=repair,
        skip_unusable=True,
        **vars(batching),
        **vars(loading),
    )
    text = _listing(corpus, found)
    if sheet:
        write_flagged(corpus, found, sheet.path, escape_formulas=escape_formulas)
        text += f"\nWrote {flagged}. Write drop as a row's decision, and pass it as --reviewed."
    summary = {name: values.tolist() for name, values in vars(found).items()}
    console.show(text, {"format": "torchid-influence", "version": 1} | summary, as_json)


def _listing(corpus: Any, found: Any) -> str:
    from .._data.records.shared_text import texts_of

    towards = found.indices[:_SHOWN_QUERIES], found.scores
    against = found.opposed[:_SHOWN_QUERIES, :_SHOWN_OPPOSED], found.opposed_scores
    rows = dict(
        corpus.rows.rows_at({*towards[0].flatten().tolist(), *against[0].flatten().tolist()})
    )
    lines = []
    for query in range(len(towards[0])):
        for title, (indices, scores) in (("towards", towards), ("against", against)):
            lines.append(f"Rows that push {title} query {query}:")
            for index, score in zip(indices[query].tolist(), scores[query].tolist(), strict=False):
                texts = [_short(text) for text in texts_of(corpus.records.read(rows[index]))]
                place = rows[index].place.without_folders()
                lines.append(f"  {score:5.2f}  {place}  {' -> '.join(filter(None, texts[-2:]))}")
    if len(found.indices) > _SHOWN_QUERIES:
        lines.append(f"--flagged and --json have all {len(found.indices):,} queries.")
    return "\n".join(lines)


def _short(text: str) -> str:
    """On one line, and with nothing that a terminal would act on."""
    text = "".join(filter(str.isprintable, " ".join(text[: 4 * _SHOWN_CHARACTERS].split())))
    if len(text) > _SHOWN_CHARACTERS:
        return f"{text[: _SHOWN_CHARACTERS - 3]}..."
    return text
