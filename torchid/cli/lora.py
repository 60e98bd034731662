"""``torchid lora``."""

from pathlib import Path
from typing import Annotated, Any, cast

from typer import Argument, Option

from . import adapters, console
from .files import read_data
from .options import AsJson, Batching, Column, Completion, Loading, Reading, Seed


def lora(
    model: Annotated[str, Argument(help="A Hugging Face model's name or folder.")],
    rank: adapters.Rank,
    output: adapters.Output,
    seed: Seed = 0,
    alpha: adapters.Alpha = None,
    target_modules: adapters.TargetModules = "all-linear",
    mode: Annotated[str, Option(help="basis, residual or cur.")] = "basis",
    source: Annotated[
        str | None,
        Option(help="weight, activation or gradient. [default: the best that --data allows]"),
    ] = None,
    data: adapters.CalibrationData = None,
    share_ranks: adapters.ShareRanks = False,
    budget: adapters.Budget = None,
    rtol: adapters.Rtol = None,
    max_rank: adapters.MaxRank = None,
    max_examples: adapters.MaxExamples = 128,
    plot: adapters.Plot = None,
    table: adapters.Table = False,
    method: adapters.Method = "rbrp",
    load_in_4bit: adapters.In4Bits = False,
    column: Column = None,
    completion: Completion = None,
    *,
    batching: Batching,
    reading: Reading,
    loading: Loading,
    as_json: AsJson = False,
) -> None:
    """Write a PEFT LoRA adapter that is initialised from skeletons, ready to train."""
    with console.reporting():
        _check_choices(mode, source, data)
        ranks = adapters.rank_options(share_ranks, budget, rtol, max_rank)
        adapters.check_paths(output, data, plot)
        file = data and reading.file(data)
        examples = file and read_data(file, column, completion, None, wants_model=True)

        import torch

        from ..lora import initialize

        adapters.check_method(method)
        console.quiet_models()
        adapted, processor = adapters.load(
            model, None, loading, load_in_4bit, rank, alpha, target_modules, seed, bool(examples)
        )
        report = initialize(
            adapted,
            mode=cast(Any, mode),
            source=cast(Any, source),
            generator=torch.Generator().manual_seed(seed),
            method=method,
            data=examples and examples.records,
            tokenizer=processor,
            max_examples=max_examples,
            **vars(batching),
            **ranks,
        )
        summary = adapters.write(adapted, output, adapters.summarise(report, model))
        if plot:
            adapters.draw(report, plot)
    text = adapters.closing_text(report, output, table)
    console.show(text, summary, as_json)


def _check_choices(mode: str, source: str | None, data: Path | None) -> None:
    if mode not in ("basis", "residual", "cur"):
        raise ValueError(f"--mode must be basis, residual or cur, not {mode}.")
    if source not in (None, "weight", "activation", "gradient"):
        raise ValueError(f"--source must be weight, activation or gradient, not {source}.")
    if source and (source == "weight") != (data is None):
        raise ValueError("--data goes with --source activation or gradient. Give both or neither.")
