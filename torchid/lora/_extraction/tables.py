"""Make an adapter hold an embedding or a head in part: some tokens' rows, or two factors."""

import math
import re
import warnings
from typing import Any

import peft
from peft.utils.other import set_additional_trainable_modules
from torch import nn

from .._layers.hosts import Host
from .._layers.layer import Layer
from .._layers.modes.base import Factors
from .differences import TokenRows


def takes_table_factors(config: Any) -> bool:
    """An embedding takes no ``lora_bias``, and no name can be taken out of a pattern."""
    return not (config.lora_bias or config.use_dora or isinstance(config.exclude_modules, str))


def add_token_rows(host: Host, adapter: str, rows: dict[str, TokenRows], is_trained: bool) -> None:
    """``rows`` is by modules' names. PEFT wraps them, and what is tied to them, as on loading."""
    config = host.configs[adapter]
    indices = {name: each.indices for name, each in rows.items()}
    own = peft.LoraConfig(trainable_token_indices=indices, inference_mode=not is_trained)
    settings = getattr(host.base, "config", None)
    set_additional_trainable_modules(
        host.base,
        own,
        settings.to_dict() if settings else {},
        adapter,
        activate_adapter=adapter in host.layers(adapter)[0].module.active_adapters,
    )
    for name, each in rows.items():
        wrapper: Any = host.base.get_submodule(name)
        held = wrapper.token_adapter.trainable_tokens_delta[adapter]
        held.data = each.values.to(held, copy=True)
    earlier = config.trainable_token_indices or {}
    if not isinstance(earlier, dict):
        names = {module: name for name, module in host.base.named_modules()}
        earlier = {names[host.base.get_input_embeddings()]: earlier}  # type: ignore[operator]
    config.trainable_token_indices = earlier | indices


def add_factors(host: Host, adapter: str, name: str, factors: Factors, is_trained: bool) -> None:
    config = host.configs[adapter]
    own = peft.LoraConfig(
        r=config.r,
        lora_alpha=config.lora_alpha,
        use_rslora=config.use_rslora,
        lora_dropout=config.lora_dropout,
        target_modules=["table"],
    )
    # Injected apart from the model, whose other layers PEFT would freeze and switch.
    holder: Any = nn.ModuleDict({"table": host.base.get_submodule(name)})
    with warnings.catch_warnings(action="ignore"):
        peft.inject_adapter_in_model(own, holder, adapter)
    peft.functional.cast_adapter_dtype(holder, adapter)
    active = host.layers(adapter)[0].module.active_adapters
    holder.table.set_adapter(active, inference_mode=not is_trained)
    host.base.set_submodule(name, holder.table.train(host.base.training))
    layer = Layer(name, name, holder.table, adapter)
    root = math.sqrt(layer.scaling)
    layer.factor("B").data.zero_()[:, : len(factors.A)] = factors.B / root
    layer.factor("A").data[: len(factors.A)] = factors.A / root
    if isinstance(config.target_modules, str):
        config.target_modules = f"(?:{config.target_modules})|{re.escape(name)}"
    else:
        config.target_modules = {*config.target_modules, name}
    excluded = config.exclude_modules or ()
    config.exclude_modules = {x for x in excluded if not f".{name}".endswith(f".{x}")} or None
