"""The module that PEFT injected adapters into, wherever it sits in the user's model."""

import copy
import math
import re
from dataclasses import dataclass
from typing import Any

from peft import PeftModel
from peft.tuners.lora import LoraLayer
from peft.tuners.tuners_utils import BaseTuner
from torch import nn

from ..._modeling.view import unwrap
from .layer import Layer

# Torch's wrappers add these to modules' names. Only the last reaches a state dict's keys.
_WRAPPERS = ("_fsdp_wrapped_module", "_checkpoint_wrapped_module")
COMPILED = "_orig_mod"


def without(name: str, *parts: str) -> str:
    return ".".join(part for part in name.split(".") if part not in parts)


@dataclass(frozen=True)
class Host:
    module: Any

    @classmethod
    def of(cls, model: nn.Module) -> "Host":
        if not isinstance(model, nn.Module):
            raise TypeError(
                f"model must be a torch.nn.Module, got {type(model).__name__}. Of a pipeline, "
                "pass the part that has the adapter, such as pipeline.unet."
            )
        found = _outermost_hosts(unwrap(model), "model")
        if not found:
            raise TypeError(
                f"This {type(unwrap(model)).__name__} has no adapter. Add one first, with "
                "peft.get_peft_model(model, peft.LoraConfig(...)) or model.add_adapter(...)."
            )
        if len(found) > 1:
            raise ValueError(f"{list(found.values())} each have adapters. Pass one at a time.")
        return cls(next(iter(found)))

    @property
    def configs(self) -> dict[str, Any]:
        return self.module.peft_config

    @property
    def is_peft_model(self) -> bool:
        return isinstance(self.module, PeftModel)

    @property
    def base(self) -> nn.Module:
        if self.is_peft_model:
            return self.module.get_base_model()
        return self.module

    def adapter(self, name: str | None) -> str:
        """The active one by default."""
        if name is None:
            layers = (each for each in self.module.modules() if isinstance(each, LoraLayer))
            active = next((layer.active_adapters for layer in layers), list(self.configs))
            if len(active) != 1:
                raise ValueError(f"{active} are all active. Name one with adapter_name=.")
            name = active[0]
        if name not in self.configs:
            raise ValueError(f"adapter_name={name!r} is not one of {list(self.configs)}.")
        if self.configs[name].peft_type != "LORA":
            raise ValueError(f"Adapter {name!r} is not LoRA. Create it from a peft.LoraConfig.")
        return name

    def layers(self, adapter: str) -> list[Layer]:
        prefixes = {each: without(name, *_WRAPPERS) for name, each in self.module.named_modules()}
        return [
            Layer(_name(name, module), prefixes[module], module, adapter)
            for name, module in self.base.named_modules()
            if isinstance(module, LoraLayer) and adapter in module.r
        ]

    def record_ranks(self, adapter: str, multiple: int = 1) -> None:
        """In a copy of the config: PEFT keeps the caller's, which may serve other models."""
        config = self.configs[adapter] = copy.deepcopy(self.configs[adapter])
        if config.use_rslora and multiple > 1:
            growth = math.sqrt(multiple)
        else:
            growth = multiple
        config.r = multiple * config.r
        config.lora_alpha = growth * config.lora_alpha
        modules = {layer.name: layer.module for layer in self.layers(adapter)}
        keys = pattern_keys(list(modules))
        ranks = {keys[name]: module.r[adapter] for name, module in modules.items()}
        alphas = {keys[name]: module.lora_alpha[adapter] for name, module in modules.items()}
        config.rank_pattern = {key: rank for key, rank in ranks.items() if rank != config.r}
        config.alpha_pattern = {
            key: alpha
            for key, alpha in alphas.items()
            if not math.isclose(alpha, config.lora_alpha)
        }


def _outermost_hosts(module: nn.Module, name: str) -> dict[nn.Module, str]:
    is_injected = vars(module).get("peft_config") and not isinstance(module, BaseTuner)
    if isinstance(module, PeftModel) or is_injected:
        return {module: name}
    found: dict[nn.Module, str] = {}
    for child_name, child in module.named_children():
        found |= _outermost_hosts(child, f"{name}.{child_name}")
    return found


def _name(name: str, module: Any) -> str:
    """As PEFT's patterns see it."""
    name = without(name, *_WRAPPERS, COMPILED)
    parameter = getattr(module, "parameter_name", None)
    if parameter:
        return f"{without(name, 'base_layer')}.{parameter}"
    return name


def pattern_keys(names: list[str]) -> dict[str, str]:
    """PEFT matches a key as a regular expression against the end of a layer's name."""
    endings = {name.split(".", cut)[-1] for name in names for cut in range(1, name.count(".") + 1)}
    return {
        name: name
        if name not in endings and re.fullmatch(r"[\w.]+", name)
        else f"^{re.escape(name)}"
        for name in names
    }
