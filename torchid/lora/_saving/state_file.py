"""The file beside an adapter that keeps each layer's true parts."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from ..._messages import warn
from ..._storage.files import file_checksum
from ..._storage.formats import check_seal, sealed
from ..._storage.manifest import too_new
from .._layers.layer import Layer
from .._layers.modes import BASIS, MODES, Mode
from .._layers.modes.base import Parts

STATE_FILE = "torchid_state.safetensors"
ADAPTER_FILE = "adapter_model.safetensors"
COMPACT_FILE = "torchid_compact.safetensors"
WAY_OUT = "As a plain adapter, it loads onto a fresh base with PeftModel.from_pretrained."
# In version 1 the parts go with the adapter's config. Version 2 has settings that replace it.
_VERSIONS = ("1", "2")
_SETTINGS = ("r", "lora_alpha", "rank_pattern", "alpha_pattern", "use_rslora")


@dataclass(frozen=True)
class State:
    mode: Mode
    parts: dict[str, Parts]  # By layer's name.
    settings: dict[str, Any]  # The true ones, if the adapter's config was rewritten.


def write_state(path: Path, parts: dict[Layer, Parts], true_config: Any) -> None:
    tensors = {f"{x.name}/{part}": v for x, each in parts.items() for part, v in each.items()}
    metadata = {"format_version": "1", "mode": mode_of(parts).name}
    checksum = _adapter_checksum(path)
    if checksum:
        metadata["adapter_sha256"] = checksum
    if true_config is not None:
        settings = {name: getattr(true_config, name) for name in _SETTINGS}
        metadata |= {"format_version": "2", "settings": json.dumps(settings)}
    path.parent.mkdir(exist_ok=True)
    tensors = own_copies(tensors)
    save_file(tensors, path, sealed(tensors, metadata))


def _adapter_checksum(path: Path) -> str | None:
    adapter = path.with_name(ADAPTER_FILE)
    if adapter.is_file():
        return file_checksum(adapter)
    return None


def read_state(path: Path) -> State | None:
    """None if there is none, or if another program has since saved over the adapter beside it."""
    if not path.is_file():
        return None
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            tensors = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
        settings = json.loads(metadata.get("settings", "{}"))
        version = metadata["format_version"]
        if version in _VERSIONS:
            check_seal(tensors, metadata)
    except (SafetensorError, ValueError, KeyError) as error:
        raise ValueError(f"{path} is damaged ({error}). {WAY_OUT}") from error
    if version not in _VERSIONS:
        raise too_new(path, version, metadata)
    if "adapter_sha256" in metadata and metadata["adapter_sha256"] != _adapter_checksum(path):
        warn(f"{path} is of an earlier adapter than the one beside it, and is ignored.")
        return None
    parts: dict[str, Parts] = {}
    for key, values in tensors.items():
        name, _, part = key.rpartition("/")
        parts.setdefault(name, {})[part] = values
    known = {name: settings[name] for name in _SETTINGS if name in settings}
    return State(MODES.get(metadata.get("mode", ""), BASIS), parts, known)


def mode_of(layers: Any) -> Mode:
    return next((layer.mode for layer in layers if layer.mode), BASIS)


def own_copies(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """Safetensors refuses views and shared memory."""
    return {key: values.detach().cpu().clone().contiguous() for key, values in tensors.items()}
