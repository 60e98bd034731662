"""What is refused, and what is skipped, decided before any layer changes."""

from collections import Counter
from typing import Any

from torch import Tensor, nn

from ..._modeling.view import stores_transposed
from .._layers.computed import COMPUTED, is_sharded
from .._layers.layer import Layer
from .._layers.modes import Mode

_CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)


def _storage(tensor: Tensor) -> tuple[Any, int]:
    return tensor.device, tensor.untyped_storage().data_ptr()


def check_unwrapped(model: nn.Module, reshapes: bool) -> None:
    if reshapes and isinstance(model, nn.parallel.DistributedDataParallel):
        raise ValueError(
            "This call reshapes or adds parameters, as budget, rtol and most modes do, and "
            "DistributedDataParallel already holds them. Initialise before wrapping the model."
        )


def sort_layers(
    layers: list[Layer], mode: Mode, resizes: bool, extracts: bool = False
) -> dict[Layer, str]:
    """Raise for a layer that cannot be done right; return those to skip, with the reasons."""
    for layer in layers:
        problem = _is_out_of_reach(layer)
        if problem:
            raise ValueError(f"Cannot initialise {layer.name}: {problem}")
    owners = Counter(_storage(layer.factor(which)) for layer in layers for which in "AB")
    skipped = {}
    for layer in layers:
        reason = _reason_to_skip(layer, owners, mode, resizes)
        can_shrink = mode.caps_rank and not _is_in_attention(layer)
        if not (reason or extracts or can_shrink) and layer.rank > min(layer.shape):
            reason = f"rank {layer.rank} exceeds its size, {layer.shape[0]} × {layer.shape[1]}"
        if reason:
            skipped[layer] = reason
        elif problem := _is_in_use(layer, extracts or mode.needs_positive_scaling):
            raise ValueError(f"Cannot initialise {layer.name}: {problem}")
    return skipped


def _is_out_of_reach(layer: Layer) -> str | None:
    for parameter in layer.module.parameters():
        if parameter.is_meta:
            return "its weights are on the meta device. Load the model in full, without offloading."
        if is_sharded(parameter) or parameter.numel() == 0:
            return "its weights are sharded. Initialise before FSDP or DeepSpeed wraps the model."
    if layer.mode is not None:
        return (
            f"adapter {layer.adapter!r} was already initialised, in {layer.mode.name!r} mode. "
            "Start again from a fresh model."
        )
    return None


def _reason_to_skip(layer: Layer, owners: Counter, mode: Mode, resizes: bool) -> str | None:
    base = layer.base
    if hasattr(layer.module, "parameter_name"):
        return "its adapter is on a raw parameter, as for fused experts, and not on a layer"
    if not (isinstance(base, (nn.Linear, *_CONVOLUTIONS)) or stores_transposed(base)):
        return f"{type(base).__name__} is not a linear, convolution or embedding layer"
    if mode.needs_linear_layer and isinstance(base, (nn.Embedding, *_CONVOLUTIONS)):
        return f"mode={mode.name!r} is for linear layers, so it stays plain LoRA"
    if mode.needs_linear_layer and layer.variant:
        return f"{layer.variant} reads every column, so it stays as it is"
    if getattr(base, "groups", 1) != 1:
        return "a grouped convolution is not one matrix"
    if layer.variant and not layer.variant.startswith("Dora"):
        return f"{layer.variant} sets its own factors"
    if owners[_storage(layer.factor("A"))] > 1:
        return "its adapter is tied to another layer's"
    if _is_in_attention(layer) and (resizes or mode.rank_multiple > 1):
        return "PEFT gives it the rank of its MultiheadAttention, so its own cannot change"
    kinds = {type(layer.place(which)[0]) for which in "AB"} - {*COMPUTED, *COMPUTED.values()}
    if mode.has_frozen_parts and kinds:
        return f"mode={mode.name!r} cannot freeze part of a {kinds.pop().__name__}"
    return None


def _is_in_attention(layer: Layer) -> bool:
    return layer.name.endswith("base_layer.out_proj")


def _is_in_use(layer: Layer, divides_by_scaling: bool) -> str | None:
    if layer.module.merged:
        return "an adapter is merged into it. Call model.unmerge_adapter() first."
    if layer.factor("B").any() and layer.factor("A").any():
        return (
            f"adapter {layer.adapter!r} is already trained or initialised, and would be lost. "
            "Create a new one with the default init_lora_weights=True."
        )
    if divides_by_scaling and layer.scaling <= 0:
        return "its update needs a positive lora_alpha. Raise it."
    return None
