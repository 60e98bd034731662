"""What `lora` and `extract` share: their options, model, output folder and report."""

import hashlib
import json
import shutil
import warnings
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from .._data.outputs import PICTURE_SUFFIXES, check_inputs, check_output, check_writable
from .._storage.files import atomic_file, staged_directory
from .options import Loading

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

_REPORT_FILE, _ADAPTER_FILE = "report.json", "adapter_model.safetensors"
_STATE_FILE = "torchid_state.safetensors"


def rank_options(
    share_ranks: bool, budget: int | None, rtol: float | None, max_rank: int | None
) -> dict[str, Any]:
    if share_ranks + (budget is not None) + (rtol is not None) > 1:
        raise ValueError("--share-ranks, --budget and --rtol each set the ranks. Give one.")
    return {"budget": "same" if share_ranks else budget, "rtol": rtol, "max_rank": max_rank}


def check_method(method: str) -> None:
    from .._selectors import resolve_method

    resolve_method(method)


def load(
    base: str,
    reference: str | None,
    loading: Loading,
    in_4_bits: bool,
    rank: int,
    alpha: int | None,
    target_modules: str,
    seed: int,
    with_processor: bool = True,
) -> tuple[Any, Any]:
    """The base with a fresh adapter, in the class of any reference; and the processor, if any."""
    import torch

    from .._modeling.loading import Loader, add_lora, has_processor, is_adapter

    if is_adapter(base):
        advice = f" first, and then {base}" if reference else ""
        raise ValueError(f"{base} is an adapter. Name its base model{advice}.")
    loader = Loader(loading.device, loading.trust_remote_code, loading.dtype, in_4_bits)
    if reference:
        owner = next(filter(has_processor, (reference, base)), None)
        processor = owner and loader.processor(owner)
        model = loader.model_like(base, reference)
    else:
        processor = loader.processor(base) if with_processor else None
        model = loader.model(base, with_head=True)
    names = [name.strip() for name in target_modules.split(",")]
    torch.manual_seed(seed)
    layers = names[0] if names == ["all-linear"] else names
    model = add_lora(model, rank, alpha or rank, layers, with_head=reference is None)
    return model, processor


def write(
    model: Any, output: Path, summary: dict[str, Any], processor: Any = None, reference: str = ""
) -> dict[str, Any]:
    """The adapter and its report, with what a server needs of the reference. Returns the report."""
    from .. import lora
    from .._modeling.loading import find_file

    with staged_directory(output) as folder, warnings.catch_warnings():
        if reference:
            warnings.simplefilter("ignore")  # Extraction has said what the adapter carries.
        lora.save(model, folder)
        has_state = (folder / _STATE_FILE).exists()
        if processor:
            processor.save_pretrained(folder)
        if reference:
            summary = summary | {"adapter_sha256": _checksum(folder)}
            if settings := find_file(reference, "generation_config.json"):
                shutil.copyfile(settings, folder / settings.name)
        (folder / _REPORT_FILE).write_text(json.dumps(summary), "utf-8")
    if not has_state:
        (output / _STATE_FILE).unlink(missing_ok=True)
    return summary | {"output": str(output)}


def check_paths(folder: Path, data: Path | None, plot: Path | None) -> None:
    inputs = check_inputs(data)
    if plot:
        check_output(plot, "--plot", PICTURE_SUFFIXES, inputs)
    check_writable(folder, "--output")
    if (folder / "config.json").exists() or (
        data and data.resolve() == (folder / _REPORT_FILE).resolve()
    ):
        raise ValueError(f"--output {folder} holds a model or the data. Name another folder.")
    if any(folder.glob("adapter_model.*")) and not _is_untrained(folder):
        raise ValueError(f"--output {folder} holds a trained adapter. Name another folder.")


def _checksum(folder: Path) -> str:
    with (folder / _ADAPTER_FILE).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _is_untrained(folder: Path) -> bool:
    from safetensors.torch import load_file

    if not ((folder / _ADAPTER_FILE).exists() and (folder / _REPORT_FILE).exists()):
        return False
    if _checksum(folder) in (folder / _REPORT_FILE).read_text("utf-8", "replace"):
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
    has_state = (output / _STATE_FILE).exists()
    advice = " To train it, open it with torchid.lora.load." if has_state else ""
    return f"{report if table else report.summary()}\nWrote {output}.{advice}"
