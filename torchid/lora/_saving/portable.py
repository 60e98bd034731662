"""The form of an adapter that every server reads alike: one rank and one scale.

PEFT applies each layer's own rank and alpha. Servers read one ``r`` and one ``lora_alpha``, and
either divide by each tensor's own rank or stack the layers.
"""

import copy
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn
from torch.nn import functional

from .._layers.computed import gathered
from .._layers.hosts import Host
from .._layers.layer import Layer

# The ranks that vLLM accepts as its limit.
_SERVED_RANKS = (8, 16, 32, 64, 128, 256)
# PEFT's initialisations that leave the base weights alone.
_KEEP_THE_BASE = (True, False, "gaussian", "eva", "orthogonal", "mica", "nora")
_BEYOND_FACTORS = ("lora_bias", "trainable_token_indices", "modules_to_save", "bias", "use_dora")
_UNSET: tuple[Any, ...] = (None, False, "none", [], {})


def check_base_is_original(adapter: str, config: Any) -> None:
    if config.peft_type == "LORA":
        start = getattr(config, "init_lora_weights", True)
    else:
        start = True
    if (start.lower() if isinstance(start, str) else start) not in _KEEP_THE_BASE:
        raise ValueError(
            f"Adapter {adapter!r} has init_lora_weights={start!r}, which changes the base weights, "
            "so its factors are wrong on the original base. Convert it with PEFT's save_pretrained("
            "..., path_initial_model_for_weight_conversion=...), or merge it and call lora.extract."
        )


def server_limits(config: Any) -> str | None:
    """What the adapter holds beside A and B, which not every server applies."""
    used = _beyond_factors(config)
    if config.peft_type != "LORA" or not used:
        return None
    return (
        f"This adapter uses {' and '.join(used)}, which PEFT applies and llama.cpp does not. "
        "Other servers may refuse or ignore that part. Merge the adapter to serve it there."
    )


def is_portable(config: Any) -> bool:
    if config.peft_type != "LORA":
        return True
    patterns = {*(config.rank_pattern or ()), *(config.alpha_pattern or ())} - {*_fused(config)}
    is_plain = not (patterns or config.use_rslora)
    return is_plain and float(config.lora_alpha).is_integer()


def _fused(config: Any) -> dict[str, int]:
    """PEFT gives experts that were fused from two layers twice the rank, and again on loading."""
    patterns = config.rank_pattern or {}
    if not getattr(config, "target_parameters", None):
        return {}
    return {key: 2 for key in patterns if key.startswith(r".*\.") and patterns[key] == 2 * config.r}


@contextmanager
def portable(host: Host, state: dict[str, Tensor]) -> Iterator[None]:
    """Rewrites ``state``, which is plain LoRA. The host has matching configs for the duration."""
    own = dict(host.configs)
    try:
        for adapter, config in own.items():
            if config.peft_type == "LORA":
                host.configs[adapter] = _rewrite(host, adapter, state)
        yield
    finally:
        host.configs.update(own)


def _rewrite(host: Host, adapter: str, state: dict[str, Tensor]) -> Any:
    config = copy.deepcopy(host.configs[adapter])
    layers = host.layers(adapter)
    if is_portable(config):
        config.lora_alpha = int(config.lora_alpha)
        return config
    scale = config.lora_alpha / (math.sqrt(config.r) if config.use_rslora else config.r)
    fused = _fused(config)

    def multiple_of(layer: Layer) -> int:
        return next((times for key, times in fused.items() if re.fullmatch(key, layer.name)), 1)

    largest = max(math.ceil(layer.module.r[adapter] / multiple_of(layer)) for layer in layers)
    if largest > config.r:
        config.r = next((rank for rank in _SERVED_RANKS if rank >= largest), largest)
    config.lora_alpha = max(round(scale * config.r), 1)
    config.rank_pattern = {key: times * config.r for key, times in fused.items()}
    config.alpha_pattern = {key: times * config.lora_alpha for key, times in fused.items()}
    if config.init_lora_weights == "mica":
        config.init_lora_weights = True  # It would refuse a rank above a layer's size.
    config.use_rslora = False
    for layer in layers:
        factor = layer.scaling * config.r / config.lora_alpha
        # Fused experts have their factors side by side, each of the layer's rank.
        rank = layer.module.r[adapter]
        names = [layer.key(which) for which in "AB"]
        if not all(name in state for name in names):
            continue
        A, B = (gathered(state[name]) for name in names)
        experts = len(A) // rank
        missing = multiple_of(layer) * config.r - rank
        state[names[0]] = _padded(A.unflatten(0, (experts, rank)), 1, missing).flatten(0, 1)
        B = _padded(B.unflatten(1, (rank, -1)), 1, missing).flatten(1, 2)
        state[names[1]] = B * factor
        bias = names[1].removesuffix("weight") + "bias"
        if bias in state:
            state[bias] = gathered(state[bias]) * factor
    return config


def _padded(values: Tensor, dim: int, count: int) -> Tensor:
    """Zero rows of A and zero columns of B change no output, and get no gradient."""
    return functional.pad(values, (0, 0) * (values.ndim - 1 - dim) + (0, count))


def servers_for(host: Host, adapter: str) -> str:
    """Which programs load the adapter once `save` has written it."""
    config = host.configs[adapter]
    used = _beyond_factors(config)
    if used:
        return f"Only PEFT applies all of it, since it uses {' and '.join(used)}."
    head = getattr(host.base, "get_output_embeddings", lambda: None)()
    is_on_tables = any(
        layer.module is head or isinstance(layer.base, nn.Embedding)
        for layer in host.layers(adapter)
    )
    if is_on_tables or config.target_parameters:
        return (
            "PEFT loads it. It has factors on embeddings, a head or fused experts, which vLLM, "
            "SGLang and llama.cpp take only for some models."
        )
    return "It is plain LoRA, for PEFT, and for vLLM, SGLang and llama.cpp if they run its base."


def _beyond_factors(config: Any) -> list[str]:
    return [name for name in _BEYOND_FACTORS if getattr(config, name, None) not in _UNSET]
