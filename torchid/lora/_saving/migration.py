"""State dicts with other shared ranks, and of format 1, whose ``residual`` changed the base."""

from typing import Any

import torch
from torch import Tensor

from ..._modeling.view import stores_transposed
from .._layers.computed import is_sharded
from .._layers.hosts import Host
from .._layers.layer import Layer
from .._layers.modes import BASIS, MODES
from .._layers.modes.base import REMOVED_A, REMOVED_B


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
        for layer in layers:
            is_format_1 = f"{prefix}{layer.prefix}.{REMOVED_A}" in state
            ranks[layer] //= 1 if is_format_1 else (layer.mode or BASIS).rank_multiple
        changed = [layer for layer in layers if ranks[layer] != layer.rank]
        if len(set(ranks.values())) < 2 or any(map(is_sharded, module.parameters())):
            continue
        for layer in changed:
            (outputs, inputs) = layer.shape
            rank = ranks[layer]
            shapes = {"U": (rank, rank), "B": (outputs, rank), REMOVED_B: (outputs, rank)}
            layer.write({n: torch.zeros(shapes.get(n, (rank, inputs))) for n in layer.part_names})
        if changed:
            host.record_ranks(adapter)


def accept_old_state(layer: Layer) -> None:
    if not vars(layer.module).get("torchid_migrates"):
        layer.module.register_load_state_dict_pre_hook(_migrate)
        layer.module.torchid_migrates = True


def _migrate(module: Any, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    for adapter in module.r:
        layer = Layer("", prefix[:-1], module, adapter)
        if layer.mode is MODES["cur"]:
            _migrate_cur(layer, state)
        elif layer.mode is MODES["residual"]:
            _migrate_residual(layer, state)


def _migrate_cur(layer: Layer, state: dict[str, Tensor]) -> None:
    """Format 1 used torch's parametrisations."""
    A, B = (".parametrizations.".join(layer.key(which).rsplit(".", 1)) for which in "AB")
    if f"{A}.original" in state:
        state[layer.key("A")] = state.pop(f"{A}.original")
    if f"{B}.original" in state:
        columns = state.pop(f"{B}.0.columns")
        kernel = getattr(layer.place("B")[0], "kernel_size", ())
        state[layer.inner_key("B", "frozen")] = columns.reshape(*columns.shape, *kernel)
        state[layer.inner_key("B", "trained")] = state.pop(f"{B}.original")


def _migrate_residual(layer: Layer, state: dict[str, Tensor]) -> None:
    """Format 1 took B₀ A₀ off the base weight."""
    if f"{layer.prefix}.{REMOVED_A}" not in state:
        return
    A = state[layer.key("A")]
    B = state[layer.key("B")]
    removed_A = state.pop(f"{layer.prefix}.{REMOVED_A}")
    removed_B = state.pop(f"{layer.prefix}.{REMOVED_B}")
    state[layer.key("A")] = torch.cat([A, removed_A.view_as(A).to(A)])
    state[layer.key("B")] = torch.cat([B, (removed_B / -layer.scaling).view_as(B).to(B)], 1)
    key = f"{layer.prefix}.base_layer.weight"
    if key in state:
        product = removed_B @ removed_A
        if stores_transposed(layer.base):
            product = product.T
        state[key] = (product.reshape(state[key].shape) + state[key]).to(state[key].dtype)
