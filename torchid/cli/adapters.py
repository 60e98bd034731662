"""``torchid lora`` and ``torchid extract``."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from .._data.outputs import OutputFile, Outputs
from .._plots import size_for_bars
from . import console
from .options import AsJson, BatchOptions, Column, Completion, Loading, Reading, Seed

Rank = Annotated[int, Option(min=1, help="The adapter's rank.")]
Output = Annotated[Path, Option(help="A folder for the PEFT adapter and report.json.")]
Alpha = Annotated[int | None, Option(min=1, help="LoRA's alpha. [default: the rank]")]
TargetModules = Annotated[str, Option(help="Layer names, between commas.")]
CalibrationData = Annotated[Path | None, Option(help="Calibration examples, in any format.")]
MaxExamples = Annotated[int, Option(min=1, help="How many rows of --data to draw.")]
Plot = Annotated[Path | None, Option(help="Draw the report, as .png, .svg or .pdf.")]
SelectorName = Annotated[str, Option(help="The selector.")]
In4Bits = Annotated[
    bool, Option("--load-in-4bit", help="Quantise the base to NF4, by bitsandbytes.")
]
AsTable = Annotated[bool, Option("--table", help="Print a line for each layer.")]


@dataclass(frozen=True)
class RankOptions:
    share_ranks: Annotated[
        bool, Option("--share-ranks", help="Give each layer the rank it needs, at the same size.")
    ] = False
    budget: Annotated[int | None, Option(min=1, help="Do so with this many parameters.")] = None
    rtol: Annotated[float | None, Option(help="Give each layer the rank for this error.")] = None
    max_rank: Annotated[int | None, Option(min=1, help="Cap the ranks that are given.")] = None

    def __post_init__(self) -> None:
        rules = [self.share_ranks, self.budget is not None, self.rtol is not None]
        if rules.count(True) > 1:
            raise ValueError("--share-ranks, --budget and --rtol each set the ranks. Give one.")

    def as_arguments(self) -> dict[str, Any]:
        budget = "same" if self.share_ranks else self.budget
        return {"budget": budget, "rtol": self.rtol, "max_rank": self.max_rank}


def lora(
    model: Annotated[str, Argument(help="A Hugging Face model's name or folder.")],
    rank: Rank,
    output: Output,
    data: CalibrationData = None,
    mode: Annotated[str, Option(help="basis, columns, residual or cur.")] = "basis",
    source: Annotated[
        str | None,
        Option(help="weight, activation or gradient. [default: the best that --data allows]"),
    ] = None,
    load_in_4bit: In4Bits = False,
    seed: Seed = 0,
    alpha: Alpha = None,
    target_modules: TargetModules = "all-linear",
    max_examples: MaxExamples = 128,
    method: Annotated[
        str | None, Option(help="The selector. [default: rbrp, or for columns the largest norms]")
    ] = None,
    plot: Plot = None,
    table: AsTable = False,
    column: Column = None,
    completion: Completion = None,
    *,
    ranks: RankOptions,
    batching: BatchOptions,
    reading: Reading,
    loading: Loading,
    as_json: AsJson = False,
) -> None:
    """Write a PEFT LoRA adapter that is initialised from skeletons, ready to train."""
    outputs = Outputs([data], models=[model])
    if plot:
        plot_file = outputs.picture("--plot", plot)
    else:
        plot_file = None

    import torch

    from ..lora import initialize_to_folder

    report = initialize_to_folder(
        model,
        output,
        mode=mode,
        source=source,
        rank=rank,
        alpha=alpha,
        target_modules=_layers(target_modules),
        data=data and reading.file(data),
        column=column,
        completion=completion,
        seed=seed,
        load_in_4bit=load_in_4bit,
        generator=torch.Generator().manual_seed(seed),
        method=method,
        max_examples=max_examples,
        **ranks.as_arguments(),
        **vars(batching),
        **vars(loading),
    )
    _show(report, output, plot_file, table=table, as_json=as_json)


def extract(
    base: Annotated[str, Argument(help="The base model's name or folder.")],
    reference: Annotated[
        str, Argument(help="A finetune or an adapter; or with --load-in-4bit, the base again.")
    ],
    rank: Rank,
    output: Output,
    data: CalibrationData = None,
    carry: Annotated[
        bool | None,
        Option(
            help="Hold the norms, biases, heads and embeddings that differ. "
            "[default: those that pay for their bytes]"
        ),
    ] = None,
    freeze: Annotated[
        bool, Option("--freeze", help="Keep the result frozen, beside a fresh adapter to train.")
    ] = False,
    distill_steps: Annotated[
        int, Option(min=0, help="Then train towards the reference's outputs.")
    ] = 0,
    load_in_4bit: In4Bits = False,
    seed: Seed = 0,
    alpha: Alpha = None,
    target_modules: TargetModules = "all-linear",
    max_examples: MaxExamples = 128,
    method: SelectorName = "rbrp",
    plot: Plot = None,
    table: AsTable = False,
    column: Column = None,
    completion: Completion = None,
    *,
    ranks: RankOptions,
    batching: BatchOptions,
    reading: Reading,
    loading: Loading,
    as_json: AsJson = False,
) -> None:
    """Write a PEFT LoRA adapter that makes BASE behave like REFERENCE."""
    outputs = Outputs([data], models=[base, reference])
    if plot:
        plot_file = outputs.picture("--plot", plot)
    else:
        plot_file = None

    import torch

    from ..lora import extract_to_folder

    report = extract_to_folder(
        base,
        reference,
        output,
        carry="auto" if carry is None else carry,
        freeze=freeze,
        distill_steps=distill_steps,
        progress=not as_json,
        rank=rank,
        alpha=alpha,
        target_modules=_layers(target_modules),
        data=data and reading.file(data),
        column=column,
        completion=completion,
        seed=seed,
        load_in_4bit=load_in_4bit,
        generator=torch.Generator().manual_seed(seed),
        method=method,
        max_examples=max_examples,
        **ranks.as_arguments(),
        **vars(batching),
        **vars(loading),
    )
    if data is None:
        console.say("Only the weights were compared. With --data the adapter is far closer.")
    _show(report, output, plot_file, table=table, as_json=as_json)


def _layers(names: str) -> str | list[str]:
    if names.strip() == "all-linear":
        return "all-linear"
    return [name.strip() for name in names.split(",")]


def _show(report: Any, output: Path, plot: OutputFile | None, table: bool, as_json: bool) -> None:
    if plot is not None:
        plot.write_picture(report.plot, size_for_bars(len(report.layers)))
    folder = output.expanduser()
    text = f"{report if table else report.summary()}\nWrote {output}."
    if report.mode != "basis" or (folder / "torchid_state.safetensors").exists():
        text += " To train it, open it with torchid.lora.load."
    summary = json.loads((folder / "report.json").read_bytes())
    console.show(text, summary | {"output": str(output)}, as_json)
