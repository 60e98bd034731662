"""An adapter's mode and skeletons, which its own file keeps in its metadata."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from safetensors import safe_open

from ..._storage.manifest import too_new
from .._layers.layer import Layer
from .._layers.modes import MODES, Mode
from .._layers.modes.base import SkeletonIndices
from .state_file import mode_of

_KEY = "torchid"
_VERSION = 1


@dataclass(frozen=True)
class AdapterRecord:
    """Of the layers that have the mode, by their names."""

    mode: Mode
    ranks: dict[str, int]
    skeletons: dict[str, SkeletonIndices]


def as_metadata(layers: list[Layer]) -> dict[str, str]:
    entries = {layer.name: [layer.rank, *layer.skeleton] for layer in layers if layer.mode}
    if not entries:
        return {}
    record = {"version": _VERSION, "mode": mode_of(layers).name, "layers": entries}
    return {_KEY: json.dumps(record, separators=(",", ":"))}


def read_record(path: Path) -> AdapterRecord | None:
    with safe_open(path, "pt") as file:
        metadata: Mapping[str, str] = file.metadata() or {}
    if _KEY not in metadata:
        return None
    try:
        record = json.loads(metadata[_KEY])
        if record["version"] == _VERSION:
            entries = record["layers"].items()
            ranks = {name: int(entry[0]) for name, entry in entries}
            skeletons = {name: SkeletonIndices(*entry[1:]) for name, entry in entries}
            return AdapterRecord(MODES[record["mode"]], ranks, skeletons)
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is damaged ({error!r}). Copy or save it again.") from error
    raise too_new(path, record["version"], record)
