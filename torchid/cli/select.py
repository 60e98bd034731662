"""``torchid select``."""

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
    Seed,
    Skeleton,
    parse_size,
    process_group,
)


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
        Option(
            help="A model's name or folder. [default: all-MiniLM-L6-v2; distilgpt2 for gradients]"
        ),
    ] = None,
    column: Column = None,
    completion: Completion = None,
    gradients: Annotated[
        bool, Option("--gradients", help="Match the gradients of a warmed LoRA adapter.")
    ] = False,
    labels: Annotated[
        str | None, Option(help="A column whose classes all stay represented.")
    ] = None,
    target: Annotated[
        Path | None, Option(help="Choose rows that serve this file's examples.")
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
    plot: Annotated[Path | None, Option(help="Draw the choice to a .png, .svg or .pdf.")] = None,
    method: Annotated[
        str | None,
        Option(
            help="kernel, herding, matching, or a selector. [default: kernel; herding for "
            "rows with answers; matching for gradients]"
        ),
    ] = None,
    skeleton: Skeleton = "auto",
    audit: Annotated[bool, Option(help="Leave out rows whose label or answer seems wrong.")] = True,
    format: Format = None,
    quotas: Annotated[
        str, Option(metavar="proportional|equal", help="The shares of the classes of --labels.")
    ] = "proportional",
    distributed: Distributed = False,
    key: Key = None,
    escape_formulas: EscapeFormulas = True,
    *,
    batching: Batching,
    reading: Reading,
    loading: Loading,
    as_json: AsJson = False,
) -> None:
    """Choose the rows of a data file that are worth labelling or finetuning on."""
    with console.reporting(), process_group(distributed, loading) as placed:
        file = reading.file(data, key)
        files = Files(file, output, assignments, embeddings, cache, target, plot, curve)
        needing_a_model = {"model": model, "gradients": gradients, "column": column}
        needing_a_model |= {"completion": completion, "skeleton": skeleton.isdigit()}
        files.check(needing_a_model, {"labels": labels, "scores": scores, "costs": costs})
        rows = files.read(column, completion, labels, wants_model=gradients or model is not None)
        writer = files.writer(rows, escape_formulas, column, completion, format)

        import torch

        from ..data_selection import select_examples

        subset = select_examples(
            model,
            rows,
            size,
            by="gradients" if gradients else "features",
            target=files.beside(target),
            generator=torch.Generator().manual_seed(seed),
            column=column,
            completion=completion,
            labels=labels,
            scores=scores,
            **vars(batching),
            output=cache,
            repair=repair,
            skeleton=int(skeleton) if skeleton.isdigit() else cast(Any, skeleton),
            method=method,
            costs=costs,
            budget=budget,
            rtol=rtol,
            quotas=cast(Any, quotas),
            embeddings=files.beside(embeddings),
            skip_unusable=True,
            **placed,
            audit="auto" if audit else False,
        )
        if placed["group"] is not None and placed["group"].rank():
            return
        summary = files.write(subset, writer)
    assert subset.curve is not None
    match = "" if subset.match is None else f", match {subset.match:.3f}"
    text = (
        f"Wrote {len(subset):,} of {summary['rows']:,} rows to {output} "
        f"(coverage {subset.coverage:.3f}{match})."
    )
    summary |= {"match": subset.match, "fidelity": subset.fidelity, "curve": subset.curve.tolist()}
    summary["flagged"] = None if subset.audit is None else subset.audit.flagged.tolist()
    console.show(text if curve is None else f"{text}\n{subset.curve_table()}", summary, as_json)
