"""What is refused, and what is skipped, decided before any layer changes."""

from collections import Counter
from typing import Any

from peft import PeftModel
from torch import Tensor, nn

from .._modeling.view import stores_transposed, unwrap
from ._layers import Layer

_CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)


def as_peft_model(model: nn.Module) -> Any:
    inner = unwrap(model) if isinstance(model, nn.Module) else model
    if not isinstance(inner, PeftModel):
        raise TypeError(
            f"model must be a PeftModel, got {type(inner).__name__}. "
            "Wrap it first: peft.get_peft_model(model, peft.LoraConfig(...))."
        )
    return inner


def resolve_adapter(model: Any, adapter_name: str | None) -> str:
    if adapter_name is None and len(model.active_adapters) != 1:
        raise ValueError(f"{model.active_adapters} are all active. Name one with adapter_name=.")
    name = model.active_adapters[0] if adapter_name is None else adapter_name
    if name not in model.peft_config:
        raise ValueError(f"adapter_name={name!r} is not one of {list(model.peft_config)}.")
    if model.peft_config[name].peft_type != "LORA":
        raise ValueError(f"Adapter {name!r} is not LoRA. Create it from a peft.LoraConfig.")
    return name


def _storage(tensor: Tensor) -> tuple[Any, int]:
    return tensor.device, tensor.untyped_storage().data_ptr()


def sort_layers(model: Any, layers: list[Layer], mode: str) -> dict[Layer, str]:
    """Raise for a layer that cannot be done right; return those to skip, with the reasons."""
    for layer in layers:
        if problem := _is_out_of_reach(layer):
            raise ValueError(f"Cannot initialise {layer.name}: {problem}")
    owners = Counter(
        _storage(parameter)
        for module in model.modules()
        for parameter in module.parameters(recurse=False)
        if type(parameter) is nn.Parameter
    )
    skipped = {}
    for layer in layers:
        if reason := _reason_to_skip(layer, owners):
            skipped[layer] = reason
        elif problem := _is_in_use(layer) or (
            _cannot_change_base(model, layer, owners) if mode == "residual" else None
        ):
            raise ValueError(f"Cannot initialise {layer.name}: {problem}")
    return skipped


def _is_out_of_reach(layer: Layer) -> str | None:
    if hasattr(layer.module, "parameter_name"):
        return (
            f"its adapter targets the raw parameter {layer.module.parameter_name!r}, as fused "
            "experts need. Remove it from target_parameters, or give it an adapter of its own."
        )
    for parameter in layer.module.parameters():
        if parameter.is_meta:
            return "its weights are on the meta device. Load the model in full, without offloading."
        sharded = hasattr(parameter, "ds_id") or hasattr(parameter, "device_mesh")
        if sharded or parameter.numel() == 0 or getattr(parameter, "_fsdp_flattened", False):
            return "its weights are sharded. Initialise before FSDP or DeepSpeed wraps the model."
    if layer.mode is not None:
        return (
            f"adapter {layer.adapter!r} was already initialised, in {layer.mode!r} mode. "
            "Start again from a fresh model."
        )
    return None


def _reason_to_skip(layer: Layer, owners: Counter) -> str | None:
    base = layer.base
    if not (isinstance(base, (nn.Linear, *_CONVOLUTIONS)) or stores_transposed(base)):
        return f"{type(base).__name__} is not a linear, convolution or embedding layer"
    if getattr(base, "groups", 1) != 1:
        return "a grouped convolution is not one matrix"
    variant = type(layer.module.lora_variant.get(layer.adapter)).__name__
    if variant != "NoneType" and not variant.startswith("Dora"):
        return f"{variant} sets its own factors"
    if owners[_storage(layer.factor("A"))] > 1:
        return "its adapter is tied to another layer's"
    return None


def _is_in_use(layer: Layer) -> str | None:
    if layer.module.merged:
        return "an adapter is merged into it. Call model.unmerge_adapter() first."
    if layer.factor("B").any() and layer.factor("A").any():
        return (
            f"adapter {layer.adapter!r} is already trained or initialised, and would be lost. "
            "Create a new one with the default init_lora_weights=True."
        )
    if layer.rank > min(layer.shape):
        return (
            f"rank {layer.rank} exceeds its size, {layer.shape[0]} × {layer.shape[1]}. "
            f"Use rank_pattern={{{layer.name!r}: {min(layer.shape)}}}, or leave the layer out."
        )
    return None


def _cannot_change_base(model: Any, layer: Layer, owners: Counter) -> str | None:
    if layer.is_quantised or _is_parametrised(layer):
        cause = "is quantised" if layer.is_quantised else "is computed from other parameters"
    elif owners[_storage(layer.base.weight)] > 1:
        cause = "is tied to another layer's"
    elif len(model.peft_config) > 1:
        cause = f"also serves the other adapters among {list(model.peft_config)}"
    elif layer.scaling <= 0:
        cause = "cannot be made up for with lora_alpha ≤ 0"
    else:
        return None
    return f"mode='residual' changes the base weight, which {cause}. Use mode='basis' or 'cur'."


def _is_parametrised(layer: Layer) -> bool:
    return "weight" not in layer.base._parameters
