"""``torchid deduplicate``."""

from pathlib import Path
from typing import Annotated

from typer import Option

from .._tables.opening import DataFile
from . import console
from .files import Files
from .options import (
    AsJson,
    Assignments,
    BatchSize,
    Cache,
    Column,
    Completion,
    Data,
    Delimiter,
    Device,
    Embeddings,
    Encoding,
    EscapeFormulas,
    Header,
    Key,
    MaxLength,
    Repair,
    Sheet,
    Trust,
)


def deduplicate(
    data: Data,
    output: Annotated[Path, Option(help="The kept rows, in the format of its extension.")],
    threshold: Annotated[float, Option(help="The cosine from which rows are duplicates.")] = 0.95,
    assignments: Assignments = None,
    scores: Annotated[str | None, Option(help="A column of quality; the highest is kept.")] = None,
    exact: Annotated[bool, Option("--exact", help="Search all rows, in a large file too.")] = False,
    model: Annotated[
        str | None, Option(help="A model's name or folder. [default: all-MiniLM-L6-v2]")
    ] = None,
    column: Column = None,
    completion: Completion = None,
    embeddings: Embeddings = None,
    cache: Cache = None,
    repair: Repair = False,
    batch_size: BatchSize = None,
    max_length: MaxLength = None,
    key: Key = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    header: Header = None,
    sheet: Sheet = None,
    escape_formulas: EscapeFormulas = True,
    device: Device = "auto",
    trust_remote_code: Trust = False,
    as_json: AsJson = False,
) -> None:
    """Drop each row that is a near duplicate of an earlier one."""
    with console.reporting():
        file = DataFile(data, encoding, delimiter, header, sheet, key)
        files = Files(file, output, assignments, embeddings, cache)
        files.check(
            {"model": model, "column": column, "completion": completion}, {"scores": scores}
        )
        if not 0 < threshold <= 1:
            raise ValueError(f"--threshold is a cosine above 0 and up to 1, not {threshold}.")
        rows = files.read(column, completion, None, wants_model=model is not None)
        writer = files.writer(rows, escape_formulas)

        from .._modeling.source import ModelSource
        from ..data_selection import _inputs, _pipeline, deduplicate
        from ..data_selection._embedders import base, defaults, features, given

        embedder: base.Embedder = given.GivenColumn()
        if files.has_embeddings:
            matrix = _inputs.open_matrix(files.beside(embeddings or data))
            rows, embedder = _inputs.rows_beside(rows, matrix), given.GivenMatrix(matrix)
        elif rows.kind != "vector":
            source = ModelSource(model, None, False, device, trust_remote_code, rows.kind)
            options = base.Options(batch_size, max_length, True, cache, None, repair)
            embedder = features.Features(source, defaults.resumed(options)[0])
            embedder.survey(rows, True)
        values = _pipeline.checked_values(rows, _pipeline.Wanted(scores=scores), None)["scores"]
        embedded = embedder.embed(getattr(rows, "records", None), None, 0).rows
        subset = deduplicate(embedded, threshold=threshold, scores=values, exact=exact)
        subset = _pipeline.among_all_rows(subset, rows)
        summary = files.write(subset, writer)
    assert subset.assignments is not None
    kept = enumerate(subset.indices[subset.assignments].tolist())
    duplicates = [{"index": a, "kept": b} for a, b in kept if a != b and a not in rows.left_out]
    recall = "" if subset.recall == 1 else f", about {subset.recall:.1%} of all"
    text = (
        f"Wrote {len(subset):,} of {summary['rows']:,} rows to {output}. Dropped "
        f"{len(duplicates):,} duplicate(s){recall}; --assignments and --json say of which rows."
    )
    console.show(text, summary | {"recall": subset.recall, "duplicates": duplicates}, as_json)
