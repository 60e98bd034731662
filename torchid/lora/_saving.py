"""Write adapters in the files that each stack's own loader reads."""

import copy
import json
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from peft import get_peft_model_state_dict
from safetensors.torch import load_file, save_file
from torch import Tensor, distributed, nn

from .._devices import on_host
from .._modeling.view import is_diffusers_model
from .._storage.files import PathLike, staged_directory
from ._computed import expecting_shards
from ._hosts import COMPILED, Host, without
from ._layers import Layer, Parts

STATE_FILE = "torchid_state.safetensors"
_PEFT_FILE, _PEFT_PREFIX = "adapter_model.safetensors", "base_model.model."
_DIFFUSERS_FILE = "pytorch_lora_weights.safetensors"


@on_host()
def save(model: nn.Module, directory: PathLike) -> None:
    """Write every adapter as safetensors that stock PEFT loads onto the original base model.

    A diffusers model also gets the file that ``load_lora_weights`` reads. Under FSDP2 every
    rank calls this, and the first one writes. The live model is not changed.
    """
    host = Host.of(model)
    state = state_of(host)
    sharded = any(hasattr(values, "device_mesh") for values in state.values())
    writes = not sharded or distributed.get_rank() == 0
    try:
        with staging_for(directory, writes) as staging:
            read_parts(host, state)
            export(host, staging, state, directory)
        for adapter in host.configs if writes else ():
            # Training state from an earlier checkpoint here would no longer match.
            (adapter_folder(directory, adapter) / STATE_FILE).unlink(missing_ok=True)
    finally:
        if sharded:
            distributed.barrier()


def adapter_folder(directory: PathLike, adapter: str) -> Path:
    return Path(directory) if adapter == "default" else Path(directory, adapter)


@contextmanager
def staging_for(directory: PathLike, writes: bool) -> Iterator[Path]:
    """A rank that does not write still takes part in gathering, so it gets a folder to discard."""
    with staged_directory(directory) if writes else tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


def state_of(host: Host) -> dict[str, Tensor]:
    with expecting_shards():
        return host.module.state_dict()


@torch.no_grad()
def read_parts(host: Host, state: dict[str, Tensor]) -> dict[Layer, Parts]:
    """Of each initialised adapter, with its skipped layers. ``state`` is left as plain LoRA."""
    layers = (layer for adapter in host.configs for layer in initialised_layers(host, adapter))
    return {layer: layer.read(state) for layer in layers if layer.mode or layer.key("A") in state}


def initialised_layers(host: Host, adapter: str) -> list[Layer]:
    layers = host.layers(adapter) if adapter in host.configs else []
    return layers if any(layer.mode for layer in layers) else []


def export(
    host: Host, staging: Path, state: dict[str, Tensor], destination: PathLike, **options: Any
) -> None:
    if host.is_peft_model:
        if (card := Path(destination, "README.md")).is_file():
            # PEFT updates a model card that it finds, and keeps its text.
            (staging / card.name).write_bytes(card.read_bytes())
        stock: Any = getattr(type(host.module), "_stock_class", type(host.module))
        stock.save_pretrained(host.module, str(staging), state_dict=state, **options)
    else:
        for adapter in host.configs:
            _write_injected(host, adapter, state, adapter_folder(staging, adapter))
    for adapter, config in host.configs.items():
        if not (path := adapter_folder(staging, adapter) / _PEFT_FILE).is_file():
            continue
        if any(COMPILED in key for key in state):
            # Copies, because Windows cannot replace a file that is mapped.
            _write(own_copies({without(k, COMPILED): v for k, v in load_file(path).items()}), path)
        if is_diffusers_model(host.base):
            _write_for_diffusers(host.base, config, path)


def _write_injected(host: Host, adapter: str, state: dict[str, Tensor], folder: Path) -> None:
    tensors = get_peft_model_state_dict(host.module, state, adapter)
    config = copy.deepcopy(host.configs[adapter])
    config.inference_mode = True
    config.save_pretrained(str(folder))
    _write({_PEFT_PREFIX + key: values for key, values in tensors.items()}, folder / _PEFT_FILE)


def _write_for_diffusers(model: nn.Module, config: Any, source: Path) -> None:
    """Without the metadata, diffusers takes each alpha to equal its rank."""
    part = "unet" if "UNet" in type(model).__name__ else "transformer"
    tensors = {f"{part}.{k.removeprefix(_PEFT_PREFIX)}": v for k, v in load_file(source).items()}
    settings = {f"{part}.{name}": value for name, value in config.to_dict().items()}
    metadata = json.dumps(settings, default=sorted)
    _write(tensors, source.with_name(_DIFFUSERS_FILE), lora_adapter_metadata=metadata)


def _write(tensors: dict[str, Tensor], path: Path, **metadata: str) -> None:
    save_file(own_copies(tensors), path, {"format": "pt", **metadata})


def own_copies(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """Safetensors refuses views and shared memory."""
    return {key: values.detach().cpu().clone().contiguous() for key, values in tensors.items()}
