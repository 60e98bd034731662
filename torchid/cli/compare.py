"""``torchid compare``."""

import math
from pathlib import Path
from typing import Annotated, Any, cast

from typer import Option

from . import console
from .options import (
    AsJson,
    Column,
    Completion,
    Data,
    Distributed,
    Embeddings,
    Key,
    Loading,
    MaxLength,
    Reading,
    Seed,
    process_group,
    refuse_unused,
)
from .rows import DataArguments


def compare(
    data: Data,
    subset: Annotated[
        Path | None, Option(help="Rows chosen from DATA, by any tool, to set against random ones.")
    ] = None,
    initialization: Annotated[
        bool, Option("--initialization", help="Set lora.initialize against PEFT's default.")
    ] = False,
    model: Annotated[str | None, Option(help="The model that you will train.")] = None,
    by: Annotated[
        str | None,
        Option(metavar="finetuning|probe", help="[default: finetuning; without --model, probe]"),
    ] = None,
    test: Annotated[Path | None, Option(help="Rows to test on. [default: held out]")] = None,
    labels: Annotated[str | None, Option(help="The column of classes or numbers.")] = None,
    column: Column = None,
    completion: Completion = None,
    seeds: Annotated[
        int | None, Option(min=2, help="Runs of each arm. [default: 5; probe 10]")
    ] = None,
    test_rows: Annotated[int | None, Option(min=8, help="[default: 256; probe 2,000]")] = None,
    epochs: Annotated[int | None, Option(min=1, help="Over the subset. [default: 3]")] = None,
    steps: Annotated[
        int | None, Option(min=1, help="[default: by --epochs; 100 with --initialization]")
    ] = None,
    batch_size: Annotated[int, Option(min=1, help="Rows in a training step.")] = 8,
    rank: Annotated[int, Option(min=1, help="The adapter's rank.")] = 8,
    rate: Annotated[
        float | None, Option(help="Where the search for learning rates starts.")
    ] = None,
    worth: Annotated[bool, Option(help="Also train on three times the random rows.")] = True,
    minutes: Annotated[
        float | None, Option(help="A time budget. Fewer seeds may then run.")
    ] = None,
    runs: Annotated[
        Path | None, Option(help="Keeps each finetuning run, and resumes. [default: torchid-runs]")
    ] = None,
    plot: Annotated[Path | None, Option(help="Draw the learning curves to a picture.")] = None,
    embeddings: Embeddings = None,
    distributed: Distributed = False,
    seed: Seed = 0,
    max_length: MaxLength = None,
    key: Key = None,
    *,
    reading: Reading,
    loading: Loading,
    as_json: AsJson = False,
) -> None:
    """Say whether a subset beats random rows, or our initialisation beats PEFT's default."""
    if initialization == (subset is not None):
        raise ValueError("Give either --subset FILE or --initialization.")
    if initialization:
        refuse_unused("this comparison", by=by, epochs=epochs, embeddings=embeddings)
        refuse_unused("this comparison", **{"no-worth": not worth})
    elif by is None:
        by = "finetuning" if model and embeddings is None else "probe"
    if runs is None and by != "probe":
        runs = Path("torchid-runs")
    given = DataArguments(
        reading.file(data, key), reading.embeddings(embeddings, key), column, completion
    )
    given.check_options(of_a_model={"model": test is None and model}, of_columns={})
    outputs = given.outputs([test, subset], model)
    plot_file = plot and outputs.picture("--plot", plot)

    from .._storage.distributed import rank_in
    from ..evaluation import compare_initializations, compare_subsets

    options: dict[str, Any] = {
        "test": reading.beside(test, key),
        "labels": labels,
        "column": column,
        "completion": completion,
        "seeds": seeds,
        "test_rows": test_rows,
        "epochs": epochs,
        "steps": steps,
        "batch_size": batch_size,
        "rank": rank,
        "rate": rate,
        "time_budget": None if minutes is None else 60 * minutes,
        "output": runs,
        "seed": seed,
        "max_length": max_length,
    }
    # What was not given is left to each call's own default.
    options = {name: value for name, value in options.items() if value is not None}
    with process_group(distributed, loading) as (group, placed):
        options |= vars(placed) | {"group": group}
        if initialization:
            result = compare_initializations(cast(Any, model), given.file, **options)
        else:
            options["by"] = by
            result = compare_subsets(
                model, given.file, subset, embeddings=given.embeddings, worth=worth, **options
            )
        if rank_in(group) > 0:
            return
    if plot_file:
        plot_file.write_picture(result.plot)
    summary = {"format": "torchid-comparison", "version": 1, "notes": list(result.notes)}
    summary |= {"others": [_figures(other) for other in result.others.values()]}
    console.show(repr(result), summary | _figures(result) | {"runs": result.runs}, as_json)


def _figures(result: Any) -> dict[str, Any]:
    gain, *interval = (x if math.isfinite(x) else None for x in (result.gain, *result.interval))
    known = {"names": result.names, "verdict": result.verdict, "measure": result.measure}
    return known | {"gain": gain, "interval": interval, "worth": result.worth}
