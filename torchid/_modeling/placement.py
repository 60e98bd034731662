"""Where a model computes, and getting inputs there."""

import torch
from torch import Tensor, nn


def offloaded_to(model: nn.Module) -> dict[Tensor, torch.device]:
    """The parameters that accelerate keeps elsewhere between calls, and where it runs them."""
    devices: dict[Tensor, torch.device] = {}
    for module in model.modules():
        hook = getattr(module, "_hf_hook", None)
        for each in getattr(hook, "hooks", [hook]):
            if getattr(each, "offload", False):
                absent = (p for p in module.parameters(each.place_submodules) if p.is_meta)
                devices |= dict.fromkeys(absent, torch.device(each.execution_device))
    return devices


def input_device(model: nn.Module) -> torch.device:
    first = next(model.parameters(), None)
    if first is None:
        return torch.device("cpu")
    return offloaded_to(model).get(first, first.device) if first.is_meta else first.device


def placed(values: Tensor, device: torch.device, dtype: torch.dtype | None) -> Tensor:
    """For a model of ``dtype``. Python's floats arrive as float64, which MPS lacks."""
    narrows = values.dtype == torch.float64 != dtype and device.type != "cpu"
    return (values.float() if narrows else values).to(device)
