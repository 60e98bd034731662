"""Checkpoints that are plain adapters and yet resume exactly, whatever the new process drew.

Beside the adapter goes a small file with each layer's parts. PEFT has no hook that sees a
checkpoint's folder, so a ``PeftModel`` becomes a subclass of itself. Nothing that the model
computes depends on that.
"""

import inspect
from pathlib import Path
from typing import Any

import torch
from peft import PeftModel
from torch import nn

from ..._messages import warn
from ..._storage.files import PathLike, is_unfinished
from .._layers.changing import changing
from .._layers.computed import is_sharded
from .._layers.hosts import Host
from .._layers.layer import Layer
from .._layers.modes.base import BIAS, Parts
from .._layers.subclasses import Mixin, extend, subclass
from .export import (
    export,
    initialised_layers,
    read_parts,
    staging_for,
    stale_files,
    state_of,
    write_states,
)
from .migration import accept_old_state, accept_other_ranks
from .portable import is_portable
from .restoring import SavedAdapter, load_all_but_factors, local_folder
from .state_file import ADAPTER_FILE, COMPACT_FILE, STATE_FILE, WAY_OUT, State, mode_of

_WARNED = "torchid_warned"
_NOT_PORTABLE = (
    "This adapter has ranks or scales that PEFT applies and that servers such as llama.cpp, vLLM "
    "and TGI may misread. To serve it, write it with lora.save."
)


class _Resumable(Mixin, PeftModel):
    def save_pretrained(self, *args: Any, **kwargs: Any) -> None:
        options = inspect.signature(super().save_pretrained).bind(*args, **kwargs).arguments
        options |= options.pop("kwargs", {})
        host = Host(self)
        directory = options.pop("save_directory")
        state = dict(options.pop("state_dict", None) or state_of(host))
        if options.get("path_initial_model_for_weight_conversion"):
            raise ValueError(
                "This adapter is converted for the original base model already. "
                "Leave out path_initial_model_for_weight_conversion."
            )
        adapters = options.get("selected_adapters") or list(host.configs)
        with staging_for(directory, writes := options.get("is_main_process", True)) as staging:
            parts = read_parts(host, state)
            export(host, staging, state, directory, **options)
            write_states(host, staging, parts, adapters, with_config=False)
            stale = stale_files(staging, directory, adapters if writes else ())
        for path in stale:
            path.unlink(missing_ok=True)
        if not all(is_portable(host.configs[a]) for a in adapters) and _WARNED not in vars(self):
            setattr(self, _WARNED, True)
            warn(_NOT_PORTABLE)

    def load_adapter(
        self,
        model_id: PathLike,
        adapter_name: str,
        is_trainable: bool = False,
        *args: Any,
        **kw: Any,
    ) -> Any:
        no_keys = nn.Module().load_state_dict({})  # Torch's own outcome.
        if is_unfinished(Path(model_id)):
            return no_keys  # The Trainer takes every folder in a checkpoint for an adapter.
        host = Host(self)
        layers = initialised_layers(host, adapter_name)
        is_new = adapter_name not in host.configs
        folder = None
        if (layers or is_new) and not kw.get("revision"):
            folder = local_folder(model_id, kw.get("subfolder") or "")
        if folder is None or not any((folder / x).exists() for x in (ADAPTER_FILE, COMPACT_FILE)):
            return super().load_adapter(model_id, adapter_name, is_trainable, *args, **kw)
        saved = SavedAdapter.open(folder)
        if is_new and (saved.compact or (is_trainable and (saved.state or saved.record))):
            with changing(self):
                saved.add_to(self, adapter_name)
                make_resumable(host, adapter_name)
            self.set_requires_grad(adapter_name, is_trainable)
            outcome = no_keys
        elif layers and (saved.state or saved.compact or mode_of(layers).hides_parts):
            outcome = _resume(host, layers, saved)
        else:
            outcome = super().load_adapter(model_id, adapter_name, is_trainable, *args, **kw)
        for layer in (each for each in layers if each.mode):
            layer.mark(layer.mode, saved.skeleton_of(layer))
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
            if layer.has_frozen_parts:
                new.write(layer.at_start())
            new.mark(layer.mode, layer.skeleton)


def _blank(kind: type) -> Any:
    """Pickles of earlier releases name this."""
    return object.__new__(subclass(_Resumable, kind))


def make_resumable(host: Host, adapter: str) -> None:
    for layer in host.layers(adapter):
        if layer.has_frozen_parts:
            accept_old_state(layer)
    accept_other_ranks(host)
    if not (host.is_peft_model or is_portable(host.configs[adapter])):
        warn(f"{_NOT_PORTABLE} This model's own save methods do not write that form.")
    if host.is_peft_model:
        extend(host.module, _Resumable)


@torch.no_grad()
def _resume(host: Host, layers: list[Layer], saved: SavedAdapter) -> Any:
    if saved.compact is not None:
        raise ValueError(f"{saved.folder} is compact. Open it with lora.load, or under a new name.")
    parts = _matching_parts(saved.state, saved.folder / STATE_FILE, layers)
    outcome = load_all_but_factors(host.module, saved.folder, layers)
    ranks = [layer.rank for layer in layers]
    for layer in layers:
        layer.write(parts[layer.name])
    if ranks != [layer.rank for layer in layers]:
        host.record_ranks(layers[0].adapter)
    return outcome


def _matching_parts(state: State | None, path: Path, layers: list[Layer]) -> dict[str, Parts]:
    if state is None:
        raise ValueError(
            f"{path.parent} has no {STATE_FILE}, which save_pretrained writes and a model in "
            f"{mode_of(layers).name!r} mode needs in order to resume. {WAY_OUT}"
        )
    mode = state.mode
    parts = state.parts
    expected = {layer.name: set(layer.part_names) for layer in layers}
    if mode != mode_of(layers) or expected != {
        name: set(each) - {BIAS} for name, each in parts.items()
    }:
        raise ValueError(
            f"{path.parent} was saved in {mode.name!r} mode or for other layers. "
            f"Initialise the model as in that run, or use lora.load. {WAY_OUT}"
        )
    for layer in layers:
        A, B = (parts[layer.name][part] for part in "AB")
        if (len(B), A[0].numel()) != layer.shape:
            raise ValueError(f"{layer.name} has another shape in {path}. Use that run's model.")
        if layer.mode and len(A) != layer.rank and any(map(is_sharded, layer.module.parameters())):
            raise ValueError(f"{layer.name} has another rank in {path}. Load it before sharding.")
    return parts
