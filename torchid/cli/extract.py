"""``torchid extract``."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from . import adapters, console
from .files import read_data
from .options import AsJson, Batching, Column, Completion, Loading, Reading, Seed

_FIGURES = ("divergence_before", "divergence_after", "agreement_before", "agreement_after")


def extract(
    base: Annotated[str, Argument(help="The base model's name or folder.")],
    reference: Annotated[
        str, Argument(help="A finetune or an adapter; or with --load-in-4bit, the base again.")
    ],
    rank: adapters.Rank,
    output: adapters.Output,
    data: adapters.CalibrationData = None,
    carry: Annotated[
        bool, Option(help="Hold the norms, biases, heads and embeddings that differ, whole.")
    ] = True,
    distill_steps: Annotated[
        int, Option(min=0, help="Then train towards the reference's outputs.")
    ] = 0,
    load_in_4bit: adapters.In4Bits = False,
    seed: Seed = 0,
    alpha: adapters.Alpha = None,
    target_modules: adapters.TargetModules = "all-linear",
    share_ranks: adapters.ShareRanks = False,
    budget: adapters.Budget = None,
    rtol: adapters.Rtol = None,
    max_rank: adapters.MaxRank = None,
    max_examples: adapters.MaxExamples = 128,
    plot: adapters.Plot = None,
    table: adapters.Table = False,
    method: adapters.Method = "rbrp",
    column: Column = None,
    completion: Completion = None,
    *,
    batching: Batching,
    reading: Reading,
    loading: Loading,
    as_json: AsJson = False,
) -> None:
    """Write a PEFT LoRA adapter that makes BASE behave like REFERENCE."""
    with console.reporting():
        ranks = adapters.rank_options(share_ranks, budget, rtol, max_rank)
        if output.resolve() == Path(reference).resolve():
            raise ValueError(f"--output {output} is the reference. Name another folder.")
        adapters.check_paths(output, data, plot)
        file = data and reading.file(data)
        examples = file and read_data(file, column, completion, None, wants_model=True)
        console.quiet_models()

        import torch

        from .. import lora

        adapters.check_method(method)
        model, processor = adapters.load(
            base, reference, loading, load_in_4bit, rank, alpha, target_modules, seed
        )
        report = lora.extract(
            model,
            reference,
            data=examples and examples.records,
            tokenizer=processor,
            carry=carry,
            distill_steps=distill_steps,
            generator=torch.Generator().manual_seed(seed),
            method=method,
            max_examples=max_examples,
            **vars(batching),
            progress=not as_json,
            **ranks,
        )
        summary = adapters.summarise(report, base) | _details(report, reference)
        summary = adapters.write(model, output, summary, processor, reference)
        if plot:
            adapters.draw(report, plot)
        if data is None:
            console.say("Only the weights were compared. With --data the adapter is far closer.")
    text = adapters.closing_text(report, output, table)
    console.show(text, summary, as_json)


def _details(report: Any, reference: str) -> dict[str, Any]:
    names = (*_FIGURES, "carried", "left_out", "notes")
    return {"reference": reference} | {name: getattr(report, name) for name in names}
