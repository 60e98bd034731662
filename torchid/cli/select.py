"""``torchid select``."""

from functools import partial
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
    Column,
    Completion,
    Data,
    Distributed,
    Embeddings,
    EscapeFormulas,
    Format,
    Key,
    Loading,
    Reading,
    Repair,
    Reviewed,
    Seed,
    Skeleton,
    parse_size,
    parse_skeleton,
    process_group,
)
from .rows import DataArguments, summary_of, write_assignments

_CONTACT_SHEET_INCHES = (10, 10)


def select(
    data: Data,
    output: Annotated[Path, Option(help="The chosen rows, in the format of its extension.")],
    size: Annotated[
        float | None,
        Option(parser=parse_size, metavar="SIZE", help="How many rows, or a share: 0.1 or 10%."),
    ] = None,
    rtol: Annotated[float | None, Option(help="Let this relative error decide the size.")] = None,
    seed: Seed = 0,
    model: Annotated[
        str | None,
        Option(help="A model's name or folder. [default: all-MiniLM-L6-v2]"),
    ] = None,
    column: Column = None,
    completion: Completion = None,
    gradients: Annotated[
        bool, Option("--gradients", help="Match the gradients of --model, under a warmed adapter.")
    ] = False,
    labels: Annotated[
        str | None, Option(help="A column whose classes all stay represented.")
    ] = None,
    target: Annotated[
        Path | None, Option(help="Choose rows that serve this file's examples.")
    ] = None,
    initial: Annotated[
        list[Path] | None,
        Option(
            help="An earlier round's output, whose rows count in --size. Give it once for each."
        ),
    ] = None,
    scores: Annotated[str | None, Option(help="A column of quality; higher is preferred.")] = None,
    costs: Annotated[
        str | None, Option(help="A column of costs; or 'tokens', to count them.")
    ] = None,
    budget: Annotated[float | None, Option(help="The most that the chosen rows may cost.")] = None,
    embeddings: Embeddings = None,
    cache: Cache = None,
    repair: Repair = False,
    assignments: Assignments = None,
    curve: Annotated[
        Path | None, Option(help="Print coverage against size, and draw it to this picture.")
    ] = None,
    plot: Annotated[
        Path | None, Option(help="Draw the choice, or its images, to a .png, .svg or .pdf.")
    ] = None,
    method: Annotated[
        str | None,
        Option(
            help="kernel, herding, matching, or a selector. [default: kernel; herding for "
            "rows with answers; matching for gradients]"
        ),
    ] = None,
    skeleton: Skeleton = "auto",
    audit: Annotated[bool, Option(help="Leave out rows whose label or answer seems wrong.")] = True,
    reviewed: Reviewed = None,
    format: Format = None,
    quotas: Annotated[
        str, Option(metavar="proportional|equal", help="The shares of the classes of --labels.")
    ] = "proportional",
    distributed: Distributed = False,
    key: Key = None,
    escape_formulas: EscapeFormulas = True,
    *,
    batching: BatchOptions,
    reading: Reading,
    loading: Loading,
    as_json: AsJson = False,
) -> None:
    """Choose the rows of a data file that are worth labelling or finetuning on."""
    given = DataArguments(
        reading.file(data, key), reading.embeddings(embeddings, key), column, completion
    )
    given.check_options(
        of_a_model={
            "model": model,
            "gradients": gradients,
            "column": column,
            "completion": completion,
            "skeleton": skeleton.isdigit(),
            "cache": cache,
        },
        of_columns={"labels": labels, "scores": scores, "costs": costs},
    )
    outputs = given.outputs([target, reviewed, *(initial or ())], model)
    cache = cache and outputs.cache("--cache", cache)
    rows_file = given.rows_file(outputs, output)
    assignments_file = assignments and outputs.review("--assignments", assignments, SUFFIXES)
    plot_file = plot and outputs.picture("--plot", plot)
    curve_file = curve and outputs.picture("--curve", curve)

    import torch

    from .._data.writing import writer_for
    from .._storage.distributed import rank_in
    from ..data_selection import select_examples

    corpus = given.open(labels)
    if corpus.matrix is None:
        corpus = corpus.read(skip_empty=True, for_a_model=gradients or model is not None)
    writer = writer_for(corpus, rows_file, format, escape_formulas)
    with process_group(distributed, loading) as (group, placed):
        subset = select_examples(
            model,
            corpus,
            size,
            by="gradients" if gradients else "features",
            target=reading.beside(target, key),
            generator=torch.Generator().manual_seed(seed),
            labels=labels,
            scores=scores,
            output=cache,
            repair=repair,
            skeleton=parse_skeleton(skeleton),
            method=method,
            costs=costs,
            budget=budget,
            rtol=rtol,
            initial=initial or None,
            quotas=cast(Any, quotas),
            skip_unusable=True,
            audit="auto" if audit else False,
            reviewed=reviewed,
            group=group,
            **vars(batching),
            **vars(placed),
        )
        if rank_in(group) > 0:
            return
    if subset.corrections:
        writer = writer_for(
            corpus.with_cells(subset.corrections), rows_file, format, escape_formulas
        )
    writer.write(subset)
    if assignments_file:
        write_assignments(assignments_file, subset, corpus)
    if plot_file and corpus.kind == "image":
        plot_file.write_picture(partial(subset.plot_images, corpus), _CONTACT_SHEET_INCHES)
    elif plot_file:
        plot_file.write_picture(subset.plot)
    if curve_file:
        curve_file.write_picture(subset.plot_curve)
    _show(subset, output, with_curve=curve is not None, as_json=as_json)


def _show(subset: Any, output: Path, with_curve: bool, as_json: bool) -> None:
    summary = summary_of(subset, output) | {
        "match": subset.match,
        "fidelity": subset.fidelity,
        "curve": subset.curve.tolist(),
        "flagged": None if subset.audit is None else subset.audit.flagged.tolist(),
    }
    figures = f"coverage {subset.coverage:.3f}"
    if subset.match is not None:
        figures += f", match {subset.match:.3f}"
    text = f"Wrote {len(subset):,} of {summary['rows']:,} rows to {output} ({figures})."
    if subset.is_new is not None:
        summary["new"] = subset.indices[subset.is_new].tolist()
        text += f" {int(subset.is_new.sum()):,} are new, as the column is_new says."
    if with_curve:
        text += f"\n{subset.curve_table()}"
    console.show(text, summary, as_json)
