"""What `lora` and `extract` share: their options, their output folder and their report."""

import hashlib
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from .._storage.files import atomic_file
from .._tables.outputs import PICTURE_SUFFIXES, check_inputs, check_output, check_writable

Rank = Annotated[int, Option(min=1, help="The adapter's rank.")]
Output = Annotated[Path, Option(help="A folder for the PEFT adapter and report.json.")]
Alpha = Annotated[int | None, Option(min=1, help="LoRA's alpha. [default: the rank]")]
TargetModules = Annotated[str, Option(help="Layer names, between commas.")]
CalibrationData = Annotated[Path | None, Option(help="Calibration examples, in any format.")]
ShareRanks = Annotated[
    bool, Option("--share-ranks", help="Share the same parameters among layers by need.")
]
Budget = Annotated[int | None, Option(min=1, help="Share this many parameters instead.")]
Rtol = Annotated[float | None, Option(help="Give each layer the rank for this error.")]
MaxRank = Annotated[int | None, Option(min=1, help="Cap the ranks that are given.")]
MaxExamples = Annotated[int, Option(min=1, help="How many rows of --data to draw.")]
Plot = Annotated[Path | None, Option(help="Draw the report, as .png, .svg or .pdf.")]
Method = Annotated[str, Option(help="The selector.")]
In4Bits = Annotated[
    bool, Option("--load-in-4bit", help="Quantise the base to NF4, by bitsandbytes.")
]
Table = Annotated[bool, Option("--table", help="Print a line for each layer.")]

REPORT_FILE, _ADAPTER_FILE = "report.json", "adapter_model.safetensors"


def rank_options(
    share_ranks: bool, budget: int | None, rtol: float | None, max_rank: int | None
) -> dict[str, Any]:
    if share_ranks + (budget is not None) + (rtol is not None) > 1:
        raise ValueError("--share-ranks, --budget and --rtol each set the ranks. Give one.")
    return {"budget": "same" if share_ranks else budget, "rtol": rtol, "max_rank": max_rank}


def layer_names(text: str) -> str | list[str]:
    names = [name.strip() for name in text.split(",")]
    return names[0] if names == ["all-linear"] else names


def check_paths(folder: Path, data: Path | None, plot: Path | None) -> None:
    inputs = check_inputs(data)
    if plot:
        check_output(plot, "--plot", PICTURE_SUFFIXES, inputs)
    check_writable(folder, "--output")
    if (folder / "config.json").exists() or (
        data and data.resolve() == (folder / REPORT_FILE).resolve()
    ):
        raise ValueError(f"--output {folder} holds a model or the data. Name another folder.")
    if any(folder.glob("adapter_model.*")) and not _is_untrained(folder):
        raise ValueError(f"--output {folder} holds a trained adapter. Name another folder.")


def adapter_checksum(folder: Path) -> str:
    with (folder / _ADAPTER_FILE).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _is_untrained(folder: Path) -> bool:
    from safetensors.torch import load_file

    if not ((folder / _ADAPTER_FILE).exists() and (folder / REPORT_FILE).exists()):
        return False
    if adapter_checksum(folder) in (folder / REPORT_FILE).read_text("utf-8", "replace"):
        return True
    factors = load_file(folder / _ADAPTER_FILE)
    for name, B in ((n, t) for n, t in factors.items() if n.endswith("B.weight") and t.any()):
        # A fresh residual adapter is two halves that cancel.
        A = factors[name.replace("lora_B", "lora_A")]
        half = int(A.flatten(1).any(1).sum()) // 2
        A, B = A[: 2 * half], B[:, : 2 * half]  # The rest is padding.
        if not (A[:half].equal(A[half:]) and B[:, :half].equal(-B[:, half:])):
            return False
    return True


def summarise(report: Any, model: str) -> dict[str, Any]:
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
    known = {"format": "torchid-lora-report", "version": 1, "model": model}
    return known | {"mode": report.mode, "source": report.source, "layers": layers}


def draw(report: Any, path: Path) -> None:
    import matplotlib

    matplotlib.use("agg")
    with atomic_file(path) as temporary:
        report.plot().figure.savefig(temporary, format=path.suffix[1:].lower())


def closing_text(report: Any, output: Path, table: bool) -> str:
    has_state = (output / "torchid_state.safetensors").exists()
    advice = " To train it, open it with torchid.lora.load." if has_state else ""
    return f"{report if table else report.summary()}\nWrote {output}.{advice}"
