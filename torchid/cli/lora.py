"""``torchid lora``."""

import json
from pathlib import Path
from typing import Annotated, Any, cast

from typer import Argument, Option

from .._storage.files import atomic_file, write_bytes
from .._tables.opening import DataFile
from .._tables.outputs import PICTURE_SUFFIXES, check_inputs, check_output, check_writable
from . import console
from .files import read_data
from .options import (
    AsJson,
    BatchSize,
    Column,
    Completion,
    Delimiter,
    Device,
    Encoding,
    Header,
    MaxLength,
    Seed,
    Sheet,
    Trust,
)

_FORMAT: dict[str, Any] = {"format": "torchid-lora-report", "version": 1}


def lora(
    model: Annotated[str, Argument(help="A Hugging Face model's name or folder.")],
    rank: Annotated[int, Option(min=1, help="The adapter's rank.")],
    output: Annotated[Path, Option(help="A folder for the PEFT adapter and report.json.")],
    seed: Seed = 0,
    alpha: Annotated[int | None, Option(min=1, help="LoRA's alpha. [default: the rank]")] = None,
    target_modules: Annotated[str, Option(help="Layer names, between commas.")] = "all-linear",
    mode: Annotated[str, Option(help="basis, residual or cur.")] = "basis",
    source: Annotated[
        str | None,
        Option(help="weight, activation or gradient. [default: the best that --data allows]"),
    ] = None,
    data: Annotated[Path | None, Option(help="Calibration examples, in any format.")] = None,
    share_ranks: Annotated[
        bool, Option("--share-ranks", help="Share the same parameters among layers by need.")
    ] = False,
    budget: Annotated[int | None, Option(min=1, help="Share this many parameters instead.")] = None,
    rtol: Annotated[float | None, Option(help="Give each layer the rank for this error.")] = None,
    max_rank: Annotated[int | None, Option(min=1, help="Cap the ranks that are given.")] = None,
    max_examples: Annotated[int, Option(min=1, help="How many rows of --data to draw.")] = 128,
    plot: Annotated[Path | None, Option(help="Draw the report, as .png, .svg or .pdf.")] = None,
    method: Annotated[str, Option(help="The selector.")] = "rbrp",
    batch_size: BatchSize = None,
    max_length: MaxLength = None,
    column: Column = None,
    completion: Completion = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    header: Header = None,
    sheet: Sheet = None,
    device: Device = "auto",
    trust_remote_code: Trust = False,
    as_json: AsJson = False,
) -> None:
    """Write a PEFT LoRA adapter that is initialised from skeletons, ready to train."""
    with console.reporting():
        _check_choices(mode, source, data)
        if share_ranks + (budget is not None) + (rtol is not None) > 1:
            raise ValueError("--share-ranks, --budget and --rtol each set the ranks. Give one.")
        inputs = check_inputs(data)
        if plot:
            check_output(plot, "--plot", PICTURE_SUFFIXES, inputs)
        _check_output(output, data)
        file = data and DataFile(data, encoding, delimiter, header, sheet)
        examples = file and read_data(file, column, completion, None, wants_model=True)

        import torch

        from .. import lora as adapters
        from .._modeling.loading import Loader, add_lora, is_adapter
        from .._selectors import resolve_method

        resolve_method(method)
        if is_adapter(model):
            raise ValueError(f"{model} is an adapter. Name its base model.")
        console.quiet_models()
        loader = Loader(device, trust_remote_code)
        base = loader.model(model, with_head=True)
        names = [name.strip() for name in target_modules.split(",")]
        torch.manual_seed(seed)
        adapted = add_lora(
            base, rank, alpha or rank, names[0] if names == ["all-linear"] else names
        )
        report = adapters.initialize(
            adapted,
            mode=cast(Any, mode),
            source=cast(Any, source),
            generator=torch.Generator().manual_seed(seed),
            method=method,
            data=examples and examples.records,
            tokenizer=examples and loader.processor(model),
            max_examples=max_examples,
            budget="same" if share_ranks else budget,
            rtol=rtol,
            max_rank=max_rank,
            batch_size=batch_size,
            max_length=max_length,
        )
        adapters.save(adapted, output)
        if plot:
            _draw(report, plot)
        summary = _summary(report, model)
        write_bytes(output / "report.json", json.dumps(summary).encode())
    has_state = (output / "torchid_state.safetensors").exists()
    advice = " To train it, open it with torchid.lora.load." if has_state else ""
    console.show(f"{report}\nWrote {output}.{advice}", summary | {"output": str(output)}, as_json)


def _summary(report: Any, model: str) -> dict[str, Any]:
    layers = [
        {
            "name": layer.name,
            "rank": layer.rank,
            "error": layer.error,
            "captured": layer.captured,
            "skipped": layer.skipped,
            "indices": None if layer.indices is None else layer.indices.tolist(),
        }
        for layer in report.layers
    ]
    return _FORMAT | {
        "model": model,
        "mode": report.mode,
        "source": report.source,
        "layers": layers,
    }


def _check_choices(mode: str, source: str | None, data: Path | None) -> None:
    if mode not in ("basis", "residual", "cur"):
        raise ValueError(f"--mode must be basis, residual or cur, not {mode}.")
    if source not in (None, "weight", "activation", "gradient"):
        raise ValueError(f"--source must be weight, activation or gradient, not {source}.")
    if source and (source == "weight") != (data is None):
        raise ValueError("--data goes with --source activation or gradient. Give both or neither.")


def _draw(report: Any, path: Path) -> None:
    import matplotlib

    matplotlib.use("agg")
    with atomic_file(path) as temporary:
        report.plot().figure.savefig(temporary, format=path.suffix[1:].lower())


def _check_output(folder: Path, data: Path | None) -> None:
    check_writable(folder, "--output")
    if (folder / "config.json").exists() or (
        data and data.resolve() == (folder / "report.json").resolve()
    ):
        raise ValueError(f"--output {folder} holds a model or the data. Name another folder.")
    if any(folder.glob("adapter_model.*")) and not _is_untrained(folder):
        raise ValueError(f"--output {folder} holds a trained adapter. Name another folder.")


def _is_untrained(folder: Path) -> bool:
    from safetensors.torch import load_file

    path = folder / "adapter_model.safetensors"
    if not (path.exists() and (folder / "report.json").exists()):
        return False
    factors = load_file(path)
    for name, B in ((n, t) for n, t in factors.items() if n.endswith("B.weight") and t.any()):
        # A fresh residual adapter is two halves that cancel.
        A = factors[name.replace("lora_B", "lora_A")]
        half = int(A.flatten(1).any(1).sum()) // 2
        A, B = A[: 2 * half], B[:, : 2 * half]  # The rest is padding.
        if not (A[:half].equal(A[half:]) and B[:, :half].equal(-B[:, half:])):
            return False
    return True
