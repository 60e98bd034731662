"""What the commands write beside an adapter's weights."""

import copy
import json
import statistics
import warnings
from pathlib import Path
from typing import Any

import torch

from .._modeling import hub
from .._storage.files import file_checksum
from ._extraction.head import end_tokens, head_of
from ._extraction.weights import Weights
from ._layers.hosts import Host
from ._report import Report
from ._saving.export import write_adapters
from ._saving.state_file import ADAPTER_FILE

REPORT_FILE = "report.json"
_ROUNDING_SHARE = 0.01


def write_adapter(
    staging: Path, model: Any, report: Report, processor: Any, reference: str
) -> None:
    # Extraction has already said what the adapter carries.
    with warnings.catch_warnings(action="ignore"):
        host = Host.of(model)
        write_adapters(host, staging, _dtype_for_factors(host, report))
    write_labels(model.get_base_model(), staging)
    if processor is not None:
        processor.save_pretrained(staging)
    settings = hub.find_file(reference, "generation_config.json")
    if settings is not None:
        # The adapter may end its turns with either model's token.
        values = json.loads(settings.read_bytes())
        ends = values.get("eos_token_id")
        ends = [ends] if isinstance(ends, int) else ends or []
        own = [token for token in end_tokens(Weights(model)) if token not in ends]
        if own and head_of(Weights(model)) in report.left_out:
            values["eos_token_id"] = ends + own
        (staging / settings.name).write_text(json.dumps(values, indent=2), "utf-8")


def _dtype_for_factors(host: Host, report: Report) -> torch.dtype | None:
    """Float16 halves the file, where its rounding is lost in what the rank leaves anyway."""
    errors = [layer.error for layer in report.layers if layer.error is not None]
    if not errors:
        return None
    allowed = _ROUNDING_SHARE * statistics.median(errors)
    for layer in host.layers("default"):
        for which in "AB":
            factor = layer.factor(which).detach().float()
            if not (factor - factor.half()).norm() <= allowed * factor.norm():
                return None
    return torch.float16


def write_labels(base: Any, staging: Path) -> None:
    """PEFT saves neither the count of a classifier's classes nor their names."""
    if type(base).__name__.endswith("Classification"):
        config = copy.deepcopy(base.config)
        vars(config).pop("quantization_config", None)
        config.save_pretrained(staging / hub.BASE_FOLDER)


def write_base(base: Any, staging: Path) -> None:
    """As it was quantised, since a repair is wrong on a base that is rounded in any other way."""
    base.save_pretrained(staging / hub.BASE_FOLDER, save_original_format=False)


def extraction_summary(report: Report, staging: Path, base: str, reference: str) -> dict[str, Any]:
    return summary_of(report, base) | {
        "reference": hub.public_name(reference),
        "divergence_before": report.divergence_before,
        "divergence_after": report.divergence_after,
        "agreement_before": report.agreement_before,
        "agreement_after": report.agreement_after,
        "rows": report.rows,
        "tokens": report.tokens,
        "carried": report.carried,
        "left_out": report.left_out,
        "notes": report.notes,
        "servers": report.servers,
        "adapter_sha256": file_checksum(staging / ADAPTER_FILE),
    }


def summary_of(report: Report, model: str) -> dict[str, Any]:
    layers = [
        {
            "name": layer.name,
            "rank": layer.rank,
            "error": layer.error,
            "captured": layer.captured,
            "skipped": layer.skipped,
            "indices": None if layer.indices is None else layer.indices.tolist(),
            "columns": None if layer.columns is None else layer.columns.tolist(),
        }
        for layer in report.layers
    ]
    return {
        "format": "torchid-lora-report",
        "version": 1,
        "model": hub.public_name(model),
        "mode": report.mode,
        "source": report.source,
        "seed": report.seed,
        "layers": layers,
    }


def write_report(folder: Path, summary: dict[str, Any], models: list[str]) -> None:
    if "notes" in summary:
        summary["notes"] = [hub.without_paths(note, models) for note in summary["notes"]]
    (folder / REPORT_FILE).write_text(json.dumps(summary), "utf-8")
