"""Keep PEFT's own methods right on a model whose adapter is not plain LoRA.

The overrides sit on the instance, as partials, so that the model keeps its class
and a deep copy refers to itself.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ._checkpoints import load_adapter, save_pretrained
from ._layers import REMOVED_B, Layer, find_layers


def install_guards(model: Any, mode: str) -> None:
    model.save_pretrained = partial(save_pretrained, model)
    model.load_adapter = partial(load_adapter, model)
    model.delete_adapter = partial(_delete_adapter, model)
    if mode != "residual":
        return
    model.unload = partial(_unload, model)
    for name in ("add_adapter", "add_weighted_adapter"):
        setattr(model, name, partial(_add_unless_residual, model, name))
    for layer in _residual_layers(model):
        layer.module.register_forward_hook(partial(_original_when_disabled, layer.adapter))


def _residual_layers(model: Any) -> list[Layer]:
    layers = (layer for adapter in model.peft_config for layer in find_layers(model, adapter))
    return [layer for layer in layers if layer.mode == "residual"]


def _original_when_disabled(
    adapter: str, module: Any, args: tuple, output: Tensor
) -> Tensor | None:
    """``disable_adapter()`` stands for the original model, as DPO's reference does."""
    if not (module.disable_adapters and hasattr(module, REMOVED_B)):
        return None
    layer = Layer("", "", module, adapter)
    original = layer.add_product(layer.base.weight.detach().clone(), *layer.removed)
    return torch.func.functional_call(layer.base, {"weight": original}, args)


def _add_unless_residual(model: Any, method: str, *args: Any, **kwargs: Any) -> Any:
    for layer in _residual_layers(model)[:1]:
        raise ValueError(
            f"Another adapter would be wrong on {layer.name}, whose base weight mode='residual' "
            "has changed. Call lora.save, and load both adapters onto a fresh base model."
        )
    owner = model if hasattr(type(model), method) else model.base_model
    return getattr(type(owner), method)(owner, *args, **kwargs)


def _release(layers: list[Layer]) -> None:
    for layer in layers:
        if layer.mode == "cur":
            layer.remove_core()
        elif layer.mode == "residual":
            if layer.module.merged:
                layer.module.unmerge()
            layer.restore_base()
        layer.mark(None)


def _delete_adapter(model: Any, adapter_name: str) -> None:
    _release(find_layers(model, adapter_name))
    type(model).delete_adapter(model, adapter_name)


def _unload(model: Any) -> nn.Module:
    # A merged layer holds the finetuned weight, which PEFT leaves in place.
    _release([layer for layer in _residual_layers(model) if not layer.module.merged])
    return model.base_model.unload()
