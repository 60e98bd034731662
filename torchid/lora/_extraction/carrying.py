"""Make an adapter hold whole weights: norms, heads and embeddings as copies, and biases."""

import copy
from typing import Any

import torch
from peft.utils import ModulesToSaveWrapper
from peft.utils.constants import EMBEDDING_LAYER_NAMES
from torch import Tensor, nn

from .._layers.hosts import Host
from .._layers.layer import Layer
from .._saving.export import HOLDS_ITS_TABLES
from .differences import Differences
from .tables import add_factors, add_token_rows
from .weights import Weights, is_within


def carry(model: nn.Module, adapter: str, found: Differences) -> None:
    """The adapter takes ``found``'s tensors themselves, and trains them as PEFT trains its own."""
    if not found.sizes and found.vocabulary is None:
        return
    host = Host.of(model)
    # PEFT keeps the caller's config, which may serve other models.
    config = host.configs[adapter] = copy.deepcopy(host.configs[adapter])
    if found.vocabulary is not None:
        with torch.random.fork_rng(devices=[]):
            host.base.resize_token_embeddings(found.vocabulary, mean_resizing=False)  # type: ignore[operator]
    weights = Weights(model)
    layers = host.layers(adapter)
    inside = {module: name for name, module in Weights(host.module).called.items()}
    is_trained = any(layer.factor("A").requires_grad for layer in layers)
    adapted = {layer.module: layer for layer in layers}
    parameters: dict[Tensor, nn.Parameter] = {}
    copies: dict[str, nn.Module] = {}
    for name, values in found.carried.items():
        module, part = weights.places[name]
        if weights.called[module] in adapted:
            _carry_bias(adapted[weights.called[module]], layers, config, values, is_trained)
            continue
        # A module's copy holds its children, which come after it.
        top = next(
            (n for n in copies if is_within(module, n)), weights.saved_whole(module) or module
        )
        if top not in copies:
            copies[top] = _own_copy(weights, top, layers[0].module, adapter, is_trained)
            if not _is_listed(config, listed := inside[weights.called[top]]):
                config.modules_to_save = [*(config.modules_to_save or ()), listed]
        owner = copies[top].get_submodule(module.removeprefix(top).removeprefix("."))
        if isinstance(held := getattr(owner, part), nn.Parameter):
            setattr(owner, part, held := parameters.setdefault(values, held))
        held.data = values.to(held.device)
    config.ensure_weight_tying |= _can_be_tied_again(host.base, found)
    in_base = {module: name for name, module in Weights(host.base).called.items()}
    tables = {
        name: in_base[weights.called[weights.places[name][0]]]
        for name in (*found.token_rows, *found.table_factors)
    }
    with torch.random.fork_rng(devices=[]):
        for name, factors in found.table_factors.items():
            add_factors(host, adapter, tables[name], factors, is_trained)
    if found.token_rows:
        rows = {tables[name]: each for name, each in found.token_rows.items()}
        add_token_rows(host, adapter, rows, is_trained)
    if tables:
        setattr(config, HOLDS_ITS_TABLES, True)


def _carry_bias(
    layer: Layer, layers: list[Layer], config: Any, values: Tensor, is_trained: bool
) -> None:
    """As a bias of B, which leaves the base alone. PEFT then gives every layer's B a bias."""
    bias = layer.base.bias
    if not config.lora_bias and all(map(_takes_a_bias, layers)):
        config.lora_bias = True
        for each in layers:
            zeros = each.factor("B").new_zeros(each.shape[0])
            each.place("B")[0].bias = nn.Parameter(zeros, requires_grad=is_trained)
            each.module.lora_bias[each.adapter] = True
    if config.lora_bias:
        owner = layer.place("B")[0]
        change = (values.to(owner.bias) - bias.detach().to(owner.bias)) / layer.scaling
        owner.bias = nn.Parameter(change, requires_grad=is_trained)
        return
    if config.bias == "none":
        config.bias = "lora_only"
    bias.requires_grad_(is_trained).data = values.to(bias.device)


def _takes_a_bias(layer: Layer) -> bool:
    is_special = layer.variant or hasattr(layer.module, "parameter_name")
    return not (is_special or isinstance(layer.base, nn.Embedding))


def _own_copy(
    weights: Weights, name: str, layer: nn.Module, adapter: str, is_trained: bool
) -> nn.Module:
    wrapper = weights.called[name]
    if isinstance(wrapper, ModulesToSaveWrapper):
        wrapper.update(adapter)
    else:
        wrapper = ModulesToSaveWrapper(wrapper, adapter).train(wrapper.training)
        parent, _, own = name.rpartition(".")
        setattr(weights.owners[parent], own, wrapper)
        wrapper.set_adapter([], inference_mode=True)
    if adapter in layer.active_adapters:  # type: ignore[operator]
        wrapper.set_adapter(adapter, inference_mode=not is_trained)
    return wrapper.modules_to_save[adapter]


def _is_listed(config: object, name: str) -> bool:
    listed = getattr(config, "modules_to_save", None) or ()
    return any(f".{name}".endswith(f".{each}") for each in listed)


def _can_be_tied_again(model: Any, found: Differences) -> bool:
    """On loading, PEFT ties only embeddings that it knows by name, to one head with no bias."""
    name = next((n for n in found.carried if n.endswith(f"{EMBEDDING_LAYER_NAMES[0]}.weight")), "")
    sharing = [values for values in found.carried.values() if values is found.carried.get(name)]
    head = len(sharing) == 2 and model.get_output_embeddings()
    return bool(head) and getattr(head, "bias", None) is None
