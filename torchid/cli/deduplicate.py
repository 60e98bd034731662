"""``torchid deduplicate``."""

from pathlib import Path
from typing import Annotated, Any, cast

from typer import Option

from .._data.tables.writing import SUFFIXES
from . import console
from .options import (
    AsJson,
    Assignments,
    BatchOptions,
    Cache,
    Completion,
    Data,
    Embeddings,
    EscapeFormulas,
    Format,
    Key,
    Loading,
    Reading,
    Repair,
)
from .rows import DataArguments, summary_of, write_assignments


def deduplicate(
    data: Data,
    output: Annotated[Path, Option(help="The kept rows, in the format of its extension.")],
    match: Annotated[
        str | None,
        Option(metavar="exact|words|near|meaning", help="What counts as a copy. [default: words]"),
    ] = None,
    against: Annotated[
        Path | None, Option(help="Also drop rows that contain an example of this file.")
    ] = None,
    against_column: Annotated[
        list[str] | None,
        Option(help="The field of --against to look for. [default: its question]"),
    ] = None,
    dropped: Annotated[
        Path | None, Option(help="A table of the dropped and the doubtful rows, for review.")
    ] = None,
    column: Annotated[
        list[str] | None, Option(help="Compare only this column. May be repeated. [default: all]")
    ] = None,
    ignore: Annotated[
        list[str] | None, Option(help="Do not compare this column. May be repeated.")
    ] = None,
    threshold: Annotated[
        float | None,
        Option(help="The overlap for --match near, 0.7; or the cosine for --match meaning, 0.95."),
    ] = None,
    format: Format = None,
    assignments: Assignments = None,
    scores: Annotated[str | None, Option(help="A column of quality; the highest is kept.")] = None,
    exact: Annotated[
        bool, Option("--exact", help="With --match meaning, search all rows of a large file.")
    ] = False,
    model: Annotated[
        str | None, Option(help="For --match meaning. [default: all-MiniLM-L6-v2]")
    ] = None,
    completion: Completion = None,
    embeddings: Embeddings = None,
    cache: Cache = None,
    repair: Repair = False,
    key: Key = None,
    escape_formulas: EscapeFormulas = True,
    *,
    batching: BatchOptions,
    reading: Reading,
    loading: Loading,
    as_json: AsJson = False,
) -> None:
    """Drop the rows that are copies of others, and keep every row that might not be."""
    given = DataArguments(
        reading.file(data, key),
        reading.embeddings(embeddings, key),
        column[0] if column else None,
        completion,
    )
    given.check_options(
        of_a_model={"model": model, "completion": completion, "cache": cache},
        of_columns={"scores": scores, "column": column, "ignore": ignore, "against": against},
    )
    outputs = given.outputs([against], model)
    cache = cache and outputs.cache("--cache", cache)
    rows_file = given.rows_file(outputs, output)
    assignments_file = assignments and outputs.review("--assignments", assignments, SUFFIXES)
    dropped_file = dropped and outputs.review("--dropped", dropped)

    from .._data.writing import writer_for
    from ..data_selection import deduplicate_examples, write_dropped

    corpus = given.open(*(column or ()))
    writer = writer_for(corpus, rows_file, format, escape_formulas)
    subset = deduplicate_examples(
        corpus,
        match=cast(Any, match),
        against=reading.beside(against),
        against_column=against_column,
        columns=column,
        ignore=ignore,
        scores=scores,
        model=model,
        threshold=threshold,
        completion=completion,
        exact=exact,
        output=cache,
        repair=repair,
        **vars(batching),
        **vars(loading),
    )
    writer.write(subset)
    if assignments_file:
        write_assignments(assignments_file, subset, corpus)
    if dropped_file:
        write_dropped(corpus, subset, dropped_file.path, escape_formulas=escape_formulas)
    text = f"Wrote {len(subset):,} of {corpus.total:,} rows to {output}.\n{subset.report}"
    summary = {}
    if as_json:  # Its lists are long, and are otherwise not needed.
        summary = summary_of(subset, output) | {"rows": corpus.total} | _details(subset)
    console.show(text, summary, as_json)


def _details(subset: Any) -> dict[str, Any]:
    report = subset.report
    pairs = zip(report.dropped.tolist(), report.kept.tolist(), strict=True)
    return {
        "recall": subset.recall,
        "duplicates": [{"index": row, "kept": kept} for row, kept in pairs],
        "similarities": report.similarities.tolist(),
        "match": report.match,
        "compared": report.compared,
        "ignored": report.ignored,
        "conflicts": len(report.conflicts),
        "conflicting_rows": report.conflicts,
        "overlap": [{"index": row, "copy_of": other} for row, other in report.overlap],
        "contaminated": [{"index": r, "example": n} for r, (n, _) in report.contaminated.items()],
        "looked_for": report.looked_for,
        "doubtful": [{"index": row, "example": n} for row, n, _ in report.doubtful],
        "near_copies": [{"index": row, "copy_of": kept} for row, kept, _ in report.near_copies],
    }
