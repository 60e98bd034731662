"""From models' names to an adapter's folder, in one call. The commands are these two calls."""

import json
import os
import shutil
import warnings
from pathlib import Path
from typing import Any

from .._data.corpus import Corpus
from .._data.outputs import OutputFolder, Outputs
from .._devices import on_host
from .._modeling import hub
from .._modeling.loading import Loader, add_lora
from .._numerics.randomness import seeded
from .._selectors import resolve_method
from .._storage.files import PathLike, file_checksum
from ._extraction.extract import extract
from ._initialization.initialize import check_source, initialize
from ._layers.modes import mode_named
from ._report import Report
from ._saving.export import save
from ._saving.state_file import ADAPTER_FILE, STATE_FILE

REPORT_FILE = "report.json"
# A folder that holds one of these from another job is refused before the models load.
_IN_THE_WAY = (
    ADAPTER_FILE,
    STATE_FILE,
    REPORT_FILE,
    "adapter_config.json",
    "adapter_model.bin",
    "README.md",
    "config.json",
    "generation_config.json",
    "tokenizer_config.json",
)


@on_host()
def initialize_to_folder(
    model: PathLike,
    output: PathLike,
    *,
    rank: int,
    alpha: int | None = None,
    target_modules: str | list[str] = "all-linear",
    data: Any = None,
    column: str | None = None,
    completion: str | None = None,
    seed: int = 0,
    load_in_4bit: bool = False,
    device: str = "auto",
    dtype: str | None = None,
    trust_remote_code: bool = False,
    **options: Any,
) -> Report:
    """Load a model, add an adapter, `initialize` it, and save it with ``report.json``.

    Args:
        model: A Hugging Face model's name or folder.
        output: The folder to write. It may hold this call's earlier output, if that is unchanged.
        rank: The adapter's rank.
        alpha: LoRA's alpha. By default it is the rank.
        target_modules: The layers to adapt, as for ``peft.LoraConfig``.
        data: Calibration examples. Empty rows are left out.
        column: The column that holds the example. By default it is found by its name.
        completion: The column that answers it.
        seed: Fixes PEFT's own draws, for the layers that are skipped.
        load_in_4bit: Whether to quantise the model to NF4, by bitsandbytes.
        device: Where the model runs.
        dtype: The name of its dtype. By default it is the one that it was saved in.
        trust_remote_code: Whether it may run its own code.
        **options: Any further arguments of `initialize`.

    Returns:
        The `Report` of `initialize`.

    Raises:
        ValueError: If ``output`` holds files that were trained, edited or written by another job.

    Example:
        >>> from torchid import lora
        >>> name = "sentence-transformers/all-MiniLM-L6-v2"
        >>> len(lora.initialize_to_folder(name, "fresh", rank=4, target_modules=["query"]).layers)
        6
    """
    name = os.path.expanduser(model)
    mode_named(options.get("mode", "basis"))
    check_source(options.get("source"), data)
    resolve_method(options.get("method", "rbrp"))
    folder = Outputs([], models=[name]).folder("output", output, "lora", _IN_THE_WAY)
    records = _records_in(data, column, completion)
    if hub.is_adapter(name):
        raise ValueError(f"{name} is an adapter. Name its base model.")
    loader = Loader(device, trust_remote_code, dtype, load_in_4bit)
    if records is None:
        processor = None
    else:
        processor = loader.processor(name)
    base = loader.model(name, with_head=True)
    with seeded(seed):
        adapted = add_lora(base, rank, alpha or rank, target_modules)
    report = initialize(adapted, data=records, tokenizer=processor, **options)
    with folder.writing() as staging:
        save(adapted, staging)
        _write_report(staging, _summary(report, name), [name])
    return report


@on_host()
def extract_to_folder(
    base: PathLike,
    reference: PathLike,
    output: PathLike,
    *,
    rank: int,
    alpha: int | None = None,
    target_modules: str | list[str] = "all-linear",
    data: Any = None,
    column: str | None = None,
    completion: str | None = None,
    seed: int = 0,
    load_in_4bit: bool = False,
    device: str = "auto",
    dtype: str | None = None,
    trust_remote_code: bool = False,
    **options: Any,
) -> Report:
    """Load a base in the reference's class, `extract` an adapter, and save it.

    The folder also gets the reference's tokenizer and generation settings, and ``report.json``.

    Args:
        base: A Hugging Face model's name or folder.
        reference: The name or folder of a finetune or an adapter; or with ``load_in_4bit``, the
            base again.
        output: The folder to write. It may hold this call's earlier output, if that is unchanged.
        rank: The adapter's rank.
        alpha: LoRA's alpha. By default it is the rank.
        target_modules: The layers to adapt, as for ``peft.LoraConfig``.
        data: Examples like those that the adapter will serve. Empty rows are left out.
        column: The column that holds the example. By default it is found by its name.
        completion: The column that answers it.
        seed: Fixes PEFT's own draws, for the layers that are skipped.
        load_in_4bit: Whether to quantise the base to NF4, by bitsandbytes.
        device: Where the models run.
        dtype: The name of their dtype. By default it is the one that the base was saved in.
        trust_remote_code: Whether they may run their own code.
        **options: Any further arguments of `extract`.

    Returns:
        The `Report` of `extract`.

    Raises:
        ValueError: If ``output`` holds files that were trained, edited or written by another job.

    Example:
        >>> import transformers
        >>> from torchid import lora
        >>> sizes = {"n_embd": 16, "n_layer": 1, "n_head": 1}
        >>> model = transformers.GPT2LMHeadModel(transformers.GPT2Config(**sizes))
        >>> model.save_pretrained("base")
        >>> model.transformer.h[0].mlp.c_fc.weight.data += 0.1
        >>> model.save_pretrained("tuned")
        >>> lora.extract_to_folder("base", "tuned", "small", rank=2, progress=False).mode
        'basis'
    """
    name = os.path.expanduser(base)
    other = os.path.expanduser(reference)
    resolve_method(options.get("method", "rbrp"))
    folder = Outputs([], models=[name, other]).folder("output", output, "extract", _IN_THE_WAY)
    records = _records_in(data, column, completion)
    if hub.is_adapter(name):
        raise ValueError(f"{name} is an adapter. Name its base model first, and then {name}.")
    loader = Loader(device, trust_remote_code, dtype, load_in_4bit)
    owners = [each for each in (other, name) if hub.has_processor(each)]
    if owners:
        processor = loader.processor(owners[0])
    else:
        processor = None
    loader = loader.for_the_base(name, other)
    model = loader.model_like(name, other)
    with seeded(seed):
        adapted = add_lora(model, rank, alpha or rank, target_modules, with_head=False)
    adapted.peft_config["default"].revision = loader.revision
    report = extract(adapted, other, data=records, tokenizer=processor, **options)
    _write_extracted(folder, adapted, report, processor, name, other)
    return report


def _records_in(data: Any, column: str | None, completion: str | None) -> Any:
    """Read through now, so that a fault in a row shows before a model loads."""
    if data is None:
        return None
    corpus = Corpus.open(data, column=column, completion=completion)
    return corpus.read(skip_empty=True, for_a_model=True).records


def _write_extracted(
    folder: OutputFolder, model: Any, report: Report, processor: Any, base: str, reference: str
) -> None:
    with folder.writing() as staging:
        # Extraction has already said what the adapter carries.
        with warnings.catch_warnings(action="ignore"):
            save(model, staging)
        if processor is not None:
            processor.save_pretrained(staging)
        settings = hub.find_file(reference, "generation_config.json")
        if settings is not None:
            shutil.copyfile(settings, staging / settings.name)
        summary = _summary(report, base) | {
            "reference": hub.public_name(reference),
            "divergence_before": report.divergence_before,
            "divergence_after": report.divergence_after,
            "agreement_before": report.agreement_before,
            "agreement_after": report.agreement_after,
            "carried": report.carried,
            "left_out": report.left_out,
            "notes": report.notes,
            "adapter_sha256": file_checksum(staging / ADAPTER_FILE),
        }
        _write_report(staging, summary, [base, reference])


def _summary(report: Report, model: str) -> dict[str, Any]:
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
    return {
        "format": "torchid-lora-report",
        "version": 1,
        "model": hub.public_name(model),
        "mode": report.mode,
        "source": report.source,
        "layers": layers,
    }


def _write_report(folder: Path, summary: dict[str, Any], models: list[str]) -> None:
    if "notes" in summary:
        summary["notes"] = [hub.without_paths(note, models) for note in summary["notes"]]
    (folder / REPORT_FILE).write_text(json.dumps(summary), "utf-8")
