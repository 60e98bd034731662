"""``torchid deduplicate``."""

from pathlib import Path
from typing import Annotated, Any, cast

from typer import Option

from . import console
from .files import Files
from .options import (
    AsJson,
    Assignments,
    Batching,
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
        Option(
            help="The overlap for --match near, 0.7. Or match by meaning, from this cosine, 0.95."
        ),
    ] = None,
    format: Format = None,
    assignments: Assignments = None,
    scores: Annotated[str | None, Option(help="A column of quality; the highest is kept.")] = None,
    exact: Annotated[
        bool, Option("--exact", help="Match by meaning, and search all rows of a large file.")
    ] = False,
    model: Annotated[
        str | None, Option(help="Match by meaning, with this model. [default: all-MiniLM-L6-v2]")
    ] = None,
    completion: Completion = None,
    embeddings: Embeddings = None,
    cache: Cache = None,
    repair: Repair = False,
    key: Key = None,
    escape_formulas: EscapeFormulas = True,
    *,
    batching: Batching,
    reading: Reading,
    loading: Loading,
    as_json: AsJson = False,
) -> None:
    """Drop the rows that are copies of others, and keep every row that might not be."""
    with console.reporting():
        file = reading.file(data, key)
        files = Files(file, output, assignments, embeddings, cache, against, dropped=dropped)
        needing_columns = {"scores": scores, "column": column, "ignore": ignore, "against": against}
        files.check({"model": model, "completion": completion}, needing_columns)
        rows = files.whole_rows(*(column or ()), completion)
        writer = files.writer(
            rows, escape_formulas, column[0] if column else None, completion, format
        )

        from ..data_selection import deduplicate_examples, write_dropped

        console.quiet_models()
        subset = deduplicate_examples(
            rows,
            match=cast(Any, match),
            against=files.beside(against),
            against_column=against_column,
            columns=column,
            ignore=ignore,
            scores=scores,
            model=model,
            threshold=threshold,
            completion=completion,
            embeddings=files.beside(embeddings),
            exact=exact,
            output=cache,
            repair=repair,
            **vars(batching),
            **vars(loading),
        )
        assert subset.assignments is not None
        summary = files.write(subset, writer) | {"rows": len(subset.assignments)}
        if dropped is not None:
            write_dropped(rows, subset, dropped, escape_formulas=escape_formulas)
    text = f"Wrote {len(subset):,} of {summary['rows']:,} rows to {output}.\n{subset.report}"
    console.show(text, summary | _details(subset) if as_json else summary, as_json)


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
