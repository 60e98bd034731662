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
from peft import PeftModel, get_peft_model, set_peft_model_state_dict
from peft.utils import load_peft_weights
from torch import nn

from ..._devices import on_host
from ..._messages import warn
from ..._storage.files import PathLike, is_unfinished
from .._layers.computed import expecting_shards, is_sharded
from .._layers.hosts import COMPILED, Host, without
from .._layers.layer import Layer
from .._layers.modes import BASIS, mode_with
from .._layers.modes.base import BIAS, Parts
from .export import (
    export,
    initialised_layers,
    read_parts,
    remove_stale_states,
    staging_for,
    state_of,
    write_states,
)
from .folders import check_layers_match, open_adapter
from .migration import accept_old_state, accept_other_ranks
from .portable import is_portable
from .state_file import STATE_FILE, WAY_OUT, State, mode_of, read_state

_WARNED = "torchid_warned"
_NOT_PORTABLE = (
    "This adapter has ranks or scales that PEFT applies and that servers such as llama.cpp, vLLM "
    "and TGI may misread. To serve it, write it with lora.save."
)


class _Resumable(PeftModel):
    _stock_class: type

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
            stateful = write_states(host, staging, parts, adapters, with_config=False)
        remove_stale_states(directory, set(adapters) - stateful if writes else ())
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
        if is_unfinished(Path(model_id)):
            # The Trainer takes every folder in a checkpoint for an adapter.
            return nn.Module().load_state_dict({})  # Torch's own outcome for no keys.
        host = Host(self)
        path = Path(model_id, STATE_FILE)
        layers = initialised_layers(host, adapter_name)
        if layers:
            state = read_state(path)
        else:
            state = None
        if not layers or (not mode_of(layers).has_frozen_parts and state is None):
            return super().load_adapter(model_id, adapter_name, is_trainable, *args, **kw)
        parts = _matching_parts(state, path, layers)
        outcome = _load_all_but_factors(self, model_id, layers)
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
            if layer.has_frozen_parts:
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
        if layer.has_frozen_parts:
            accept_old_state(layer)
    accept_other_ranks(host)
    if not (host.is_peft_model or is_portable(host.configs[adapter])):
        warn(f"{_NOT_PORTABLE} This model's own save methods do not write that form.")
    if host.is_peft_model and not isinstance(host.module, _Resumable):
        host.module.__class__ = _resumable(type(host.module))  # type: ignore[arg-type]


@torch.no_grad()
@on_host()
def load(model: nn.Module, directory: PathLike) -> Any:
    """Open an adapter for more training, in the mode and with the ranks that it was saved with.

    Args:
        model: The base model, with no adapter yet.
        directory: A folder from `save`, ``save_pretrained``, a ``Trainer`` or ``torchid lora``.

    Returns:
        A trainable ``PeftModel`` on ``model``.

    Raises:
        ValueError: If the folder is damaged, of a later format, or for another model.

    Example:
        >>> import copy, peft, torch
        >>> from torchid import lora
        >>> base = torch.nn.Sequential(torch.nn.Linear(16, 16))
        >>> config = peft.LoraConfig(r=4, target_modules=["0"])
        >>> model = peft.get_peft_model(copy.deepcopy(base), config)
        >>> _ = lora.initialize(model, mode="cur")
        >>> lora.save(model, "saved")
        >>> lora.load(base, "saved").get_nb_trainable_parameters()[0]
        16
    """
    config = open_adapter(directory)
    state = read_state(Path(directory, STATE_FILE)) or State(BASIS, {}, {})
    parts = state.parts
    check_layers_match(model, directory, config)
    if state.settings:
        host = Host(_with_true_ranks(model, directory, config, state))
    else:
        host = Host(PeftModel.from_pretrained(model, str(directory), is_trainable=True))
    layers = [layer for layer in host.layers("default") if layer.name in parts]
    for layer in layers:
        layer.write(parts[layer.name])
        if mode_with(parts[layer.name]) is state.mode:
            layer.mark(state.mode)
    if layers:
        host.record_ranks("default")
        make_resumable(host, "default")
    return host.module


def _with_true_ranks(model: nn.Module, directory: PathLike, config: Any, state: State) -> Any:
    """Everything but the factors, which are padded in the adapter's own file, is loaded."""
    vars(config).update(state.settings, inference_mode=False)
    adapted = get_peft_model(model, config)
    _load_all_but_factors(adapted, directory, Host(adapted).layers("default"))
    return adapted.train(model.training)


def _load_all_but_factors(model: Any, directory: PathLike, layers: list[Layer]) -> Any:
    adapter = layers[0].adapter
    keys = (without(layer.key(which), COMPILED) for layer in layers for which in "AB")
    replaced = {"".join(key.rsplit(f".{adapter}", 1)) for key in keys}
    saved = load_peft_weights(str(directory), device="cpu")
    others = {key: value for key, value in saved.items() if key not in replaced}
    with expecting_shards():
        outcome = set_peft_model_state_dict(model, others, adapter_name=adapter)
    outcome.missing_keys.clear()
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
