"""Checkpoints that are plain adapters and yet resume exactly, whatever the new process drew.

Beside the adapter goes a small file with each layer's parts. PEFT has no hook that sees a
checkpoint's folder, so a ``PeftModel`` becomes a subclass of itself. Nothing that the model
computes depends on that.
"""

import inspect
from functools import cache
from pathlib import Path
from typing import Any

import torch
from peft import PeftModel, set_peft_model_state_dict
from peft.utils import load_peft_weights
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import nn
from torch.nn.modules.module import _IncompatibleKeys

from .._devices import on_host
from .._storage.files import PathLike, is_unfinished
from ._computed import expecting_shards, is_sharded
from ._hosts import COMPILED, Host, without
from ._layers import REMOVED_A, Layer, Parts
from ._migration import accept_old_state
from ._saving import (
    STATE_FILE,
    adapter_folder,
    export,
    initialised_layers,
    own_copies,
    read_parts,
    staging_for,
    state_of,
)

FORMAT_VERSION = 1
_WAY_OUT = "As a plain adapter, it loads onto a fresh base with PeftModel.from_pretrained."


class _Resumable(PeftModel):
    _stock_class: type

    def save_pretrained(self, *args: Any, **kwargs: Any) -> None:
        options = inspect.signature(super().save_pretrained).bind(*args, **kwargs).arguments
        options |= options.pop("kwargs", {})
        host, directory = Host(self), options.pop("save_directory")
        state = dict(options.pop("state_dict", None) or state_of(host))
        if options.get("path_initial_model_for_weight_conversion"):
            raise ValueError(
                "This adapter is converted for the original base model already. "
                "Leave out path_initial_model_for_weight_conversion."
            )
        with staging_for(directory, options.get("is_main_process", True)) as staging:
            parts = read_parts(host, state)
            export(host, staging, state, directory, **options)
            for adapter in options.get("selected_adapters") or host.configs:
                if own := {x: each for x, each in parts.items() if x.adapter == adapter}:
                    _write_state(adapter_folder(staging, adapter) / STATE_FILE, own)

    def load_adapter(
        self,
        model_id: PathLike,
        adapter_name: str,
        is_trainable: bool = False,
        *args: Any,
        **kw: Any,
    ) -> Any:
        if is_unfinished(Path(model_id)):
            # The Trainer takes every folder in a checkpoint for an adapter.
            return _IncompatibleKeys([], [])
        host, path = Host(self), Path(model_id, STATE_FILE)
        layers = initialised_layers(host, adapter_name)
        if not layers or (_mode(layers) == "basis" and not path.is_file()):
            return super().load_adapter(model_id, adapter_name, is_trainable, *args, **kw)
        parts = _matching_state(path, layers)
        # The parts replace the plain factors.
        keys = (without(x.key(which), COMPILED) for x in layers for which in "AB")
        replaced = {"".join(key.rsplit(f".{adapter_name}", 1)) for key in keys}
        saved = load_peft_weights(str(model_id), device="cpu")
        others = {key: value for key, value in saved.items() if key not in replaced}
        with expecting_shards():
            outcome = set_peft_model_state_dict(self, others, adapter_name=adapter_name)
        outcome.missing_keys.clear()
        ranks = [layer.rank for layer in layers]
        for layer in layers:
            layer.write(parts[layer.name])
        if ranks != [layer.rank for layer in layers]:
            host.record_ranks(adapter_name)
        if not is_trainable:
            self.eval()
        return outcome

    def add_adapter(self, adapter_name: str, peft_config: Any, *args: Any, **kwargs: Any) -> None:
        """An adapter from another's own config is of its kind, as DPO's reference must be."""
        host = Host(self)
        twin = next((name for name, each in host.configs.items() if each is peft_config), "")
        super().add_adapter(adapter_name, peft_config, *args, **kwargs)
        for layer in initialised_layers(host, twin):
            new = Layer(layer.name, layer.prefix, layer.module, adapter_name)
            if layer.mode in ("cur", "residual"):
                new.write(layer.at_start())
            new.mark(layer.mode)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _blank, (self._stock_class,), self.__getstate__()


@cache
def _resumable(kind: type) -> type:
    return type(kind.__name__, (_Resumable, kind), {"_stock_class": kind})


def _blank(kind: type) -> Any:
    return object.__new__(_resumable(kind))


def make_resumable(host: Host, adapter: str) -> None:
    for layer in host.layers(adapter):
        if layer.mode in ("cur", "residual"):
            accept_old_state(layer)
    if host.is_peft_model and not isinstance(host.module, _Resumable):
        host.module.__class__ = _resumable(type(host.module))  # type: ignore[arg-type]


@torch.no_grad()
@on_host()
def load(model: nn.Module, directory: PathLike) -> Any:
    """A trainable ``PeftModel`` on the base ``model``, in the mode that the adapter was saved in.

    ``directory`` is from ``save_pretrained``, a Trainer's checkpoint, or ``torchid lora``.
    """
    path = Path(directory, STATE_FILE)
    mode, parts = _read_state(path) if path.is_file() else ("", {})
    modules = dict(model.named_modules())
    for name, each in parts.items():
        if _has_frozen_parts(each) and name not in modules:
            raise ValueError(f"{path} is for a model with a layer {name}. Use that run's model.")
    host = Host(PeftModel.from_pretrained(model, str(directory), is_trainable=True))
    layers = [layer for layer in host.layers("default") if layer.name in parts]
    for layer in layers:
        layer.write(parts[layer.name])
        if mode == "basis" or _has_frozen_parts(parts[layer.name]):
            layer.mark(mode)
    if layers:
        host.record_ranks("default")
        make_resumable(host, "default")
    return host.module


def _has_frozen_parts(parts: Parts) -> bool:
    return "U" in parts or REMOVED_A in parts


def _mode(layers: Any) -> str:
    return next(layer.mode for layer in layers if layer.mode)


def _write_state(path: Path, parts: dict[Layer, Parts]) -> None:
    tensors = {f"{x.name}/{part}": v for x, each in parts.items() for part, v in each.items()}
    path.parent.mkdir(exist_ok=True)
    metadata = {"format_version": str(FORMAT_VERSION), "mode": _mode(parts)}
    save_file(own_copies(tensors), path, metadata)


def _read_state(path: Path) -> tuple[str, dict[str, Parts]]:
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            tensors = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
    except SafetensorError as error:
        raise ValueError(f"{path} is damaged ({error}). {_WAY_OUT}") from error
    if metadata.get("format_version") != str(FORMAT_VERSION):
        raise ValueError(
            f"{path} has format version {metadata.get('format_version')}; this torchid reads "
            f"{FORMAT_VERSION}. Upgrade torchid."
        )
    parts: dict[str, Parts] = {}
    for key, values in tensors.items():
        name, _, part = key.rpartition("/")
        parts.setdefault(name, {})[part] = values
    return metadata.get("mode", ""), parts


def _matching_state(path: Path, layers: list[Layer]) -> dict[str, Parts]:
    if not path.is_file():
        raise ValueError(
            f"{path.parent} has no {STATE_FILE}, which save_pretrained writes and a model in "
            f"{_mode(layers)!r} mode needs in order to resume. {_WAY_OUT}"
        )
    mode, parts = _read_state(path)
    expected = {layer.name: set(layer.part_names) for layer in layers}
    if mode != _mode(layers) or expected != {name: set(each) for name, each in parts.items()}:
        raise ValueError(
            f"{path.parent} was saved in {mode!r} mode or for other layers. "
            f"Initialise the model as in that run, or use lora.load. {_WAY_OUT}"
        )
    for layer in layers:
        A, B = (parts[layer.name][part] for part in "AB")
        if (len(B), A[0].numel()) != layer.shape:
            raise ValueError(f"{layer.name} has another shape in {path}. Use that run's model.")
        if layer.mode and len(A) != layer.rank and any(map(is_sharded, layer.module.parameters())):
            raise ValueError(f"{layer.name} has another rank in {path}. Load it before sharding.")
    return parts
