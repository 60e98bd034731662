"""State dicts with other shared ranks, and of format 1, whose ``residual`` changed the base."""

from typing import Any

import torch
from torch import Tensor

from .._modeling.view import stores_transposed
from ._computed import is_sharded
from ._hosts import Host
from ._layers import REMOVED_A, REMOVED_B, Layer


def accept_other_ranks(host: Host) -> None:
    if not vars(host.module).get("torchid_resizes"):
        host.module.register_load_state_dict_pre_hook(_resize)
        vars(host.module)["torchid_resizes"] = True


def _resize(module: Any, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Ranks that vary by layer were shared out by `initialize`, which keeps every scaling."""
    host = Host(module)
    for adapter in (name for name, config in host.configs.items() if config.peft_type == "LORA"):
        layers = [x for x in host.layers(adapter) if x.mode and prefix + x.key("A") in state]
        ranks = {x: len(state[prefix + x.key("A")]) for x in layers}
        for layer in (x for x in layers if x.mode == "residual"):
            ranks[layer] //= 1 if f"{prefix}{layer.prefix}.{REMOVED_A}" in state else 2
        changed = [layer for layer in layers if ranks[layer] != layer.rank]
        if len(set(ranks.values())) < 2 or any(map(is_sharded, module.parameters())):
            continue
        for layer in changed:
            (outputs, inputs), rank = layer.shape, ranks[layer]
            shapes = {"U": (rank, rank), "B": (outputs, rank), REMOVED_B: (outputs, rank)}
            layer.write({n: torch.zeros(shapes.get(n, (rank, inputs))) for n in layer.part_names})
        if changed:
            host.record_ranks(adapter)


def accept_old_state(layer: Layer) -> None:
    if not vars(layer.module).get("torchid_migrates"):
        layer.module.register_load_state_dict_pre_hook(_migrate)
        layer.module.torchid_migrates = True


def _migrate(module: Any, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    for layer in (Layer("", prefix[:-1], module, adapter) for adapter in module.r):
        if layer.mode == "cur":
            _from_parametrised(layer, state)
        elif layer.mode == "residual" and prefix + REMOVED_A in state:
            _from_changed_base(layer, state, prefix)


def _from_parametrised(layer: Layer, state: dict[str, Tensor]) -> None:
    A, B = (".parametrizations.".join(layer.key(which).rsplit(".", 1)) for which in "AB")
    if f"{A}.original" in state:
        state[layer.key("A")] = state.pop(f"{A}.original")
    if f"{B}.original" in state:
        columns = state.pop(f"{B}.0.columns")
        kernel = getattr(layer.place("B")[0], "kernel_size", ())
        state[layer.inner_key("B", "frozen")] = columns.reshape(*columns.shape, *kernel)
        state[layer.inner_key("B", "trained")] = state.pop(f"{B}.original")


def _from_changed_base(layer: Layer, state: dict[str, Tensor], prefix: str) -> None:
    A, B = (state[layer.key(which)] for which in "AB")
    removed_A, removed_B = (state.pop(prefix + name) for name in (REMOVED_A, REMOVED_B))
    state[layer.key("A")] = torch.cat([A, removed_A.view_as(A).to(A)])
    state[layer.key("B")] = torch.cat([B, (removed_B / -layer.scaling).view_as(B).to(B)], 1)
    if (weight := state.get(key := f"{prefix}base_layer.weight")) is not None:
        product = removed_B @ removed_A
        product = product.T if stores_transposed(layer.base) else product
        state[key] = (product.reshape(weight.shape) + weight).to(weight.dtype)
