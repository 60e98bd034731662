"""Inputs for a model where there is no data, and what a run on them shows of its layers."""

from typing import Any

import peft
import torch
from torch import Tensor, nn

from ..._modeling.trainable_copy import refused_by_peft
from ..._modeling.view import ModelView, evaluating, stores_transposed
from .weights import Weights

_ROWS = 4
_TOKENS = 32
_IMAGE_SIZE = 224
_SAMPLES = 16_000


@torch.no_grad()
def random_batch(view: ModelView, generator: torch.Generator) -> dict[str, Tensor] | None:
    """Random tokens, pixels or sound. None for a model that does not run on those alone."""
    if not view.is_transformers:
        return None
    try:
        batch = _random_inputs(view, generator)
        with evaluating(view.model):
            view.run({name: view.place(values[:1]) for name, values in batch.items()})
    except (ValueError, TypeError, AttributeError, LookupError, RuntimeError):
        return None
    return batch


def _random_inputs(view: ModelView, generator: torch.Generator) -> dict[str, Tensor]:
    config = view.config
    batch = {}
    if view.main_input == "pixel_values" or view.has_towers:
        vision = getattr(config, "vision_config", config)
        size = getattr(vision, "image_size", _IMAGE_SIZE)
        sides = (size, size) if isinstance(size, int) else tuple(size)
        shape = (_ROWS, getattr(vision, "num_channels", 3), *sides)
        batch["pixel_values"] = torch.randn(shape, generator=generator)
    elif view.main_input == "input_features":
        shape = (_ROWS, config.num_mel_bins, 2 * config.max_source_positions)
        batch["input_features"] = torch.randn(shape, generator=generator)
    elif view.main_input == "input_values":
        batch["input_values"] = torch.randn(_ROWS, _SAMPLES, generator=generator)
    if view.main_input == "input_ids" or view.has_towers:
        batch["input_ids"] = _random_tokens(view, generator)
        batch["attention_mask"] = torch.ones_like(batch["input_ids"])
    if view.is_causal:
        batch["labels"] = batch["input_ids"].clone()
    elif view.generates:
        batch["labels"] = _random_tokens(view, generator)
    elif view.is_encoder_decoder and view.accepts("decoder_input_ids"):
        batch["decoder_input_ids"] = _random_tokens(view, generator)
    return batch


def _random_tokens(view: ModelView, generator: torch.Generator) -> Tensor:
    text = view.config.get_text_config()
    is_ordinary = torch.ones(text.vocab_size, dtype=torch.bool)
    for name, value in (view.config.to_dict() | text.to_dict()).items():
        # An image's token, say, would ask for an image.
        if name.endswith(("token_id", "token_index")) and isinstance(value, int):
            is_ordinary[value : value + 1] = False
    ordinary = is_ordinary.nonzero()[:, 0]
    shape = (_ROWS, min(_TOKENS, view.positions or _TOKENS))
    tokens = ordinary[torch.randint(len(ordinary), shape, generator=generator)]
    if view.is_encoder_decoder and isinstance(getattr(text, "eos_token_id", None), int):
        tokens[:, -1] = text.eos_token_id  # BART's classifier reads it.
    return tokens


def layers_never_called(model: nn.Module) -> set[str]:
    """Those whose parent runs without calling them, as Mamba reads its ``dt_proj``'s weight.

    An adapter on one has no effect.
    """
    weights = Weights(model)
    if weights.readers:
        return set()
    called = set()

    def record(module: nn.Module, _: Any) -> None:
        called.add(module)

    hooks = [module.register_forward_pre_hook(record) for module in weights.called.values()]
    try:
        batch = random_batch(ModelView(model), torch.Generator().manual_seed(0))
    finally:
        for hook in hooks:
            hook.remove()
    if batch is None:
        return set()
    in_blocks = set()
    for name, owner in weights.owners.items():
        is_layer = isinstance(owner, nn.Linear) or stores_transposed(owner)
        parent = weights.called[name.rpartition(".")[0]]
        # Outside the blocks, it may be a projection that only an image passes through.
        is_in_a_block = any(part.isdigit() for part in name.split("."))
        if is_layer and is_in_a_block and parent in called and weights.called[name] not in called:
            in_blocks.add(name)
    return in_blocks


def refused_layers(weights: Weights) -> set[str]:
    """Those on which PEFT puts no adapter."""
    refused = refused_by_peft(weights.called[""], peft.LoraConfig())
    return {name for name in weights.called if name.rpartition(".")[2] in refused}
