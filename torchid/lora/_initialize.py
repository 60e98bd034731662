"""Write skeleton factors into a PEFT model."""

import torch
from peft.tuners.lora import Linear
from torch import nn

from .._decomposition import skeleton_indices


@torch.no_grad()
def initialize(model: nn.Module, *, generator: torch.Generator | None = None) -> None:
    """Make each A an orthonormal basis of its weight's skeleton rows, and each B zero."""
    updates = []
    for layer in model.modules():
        if isinstance(layer, Linear):
            weight = layer.get_base_layer().weight
            weight = weight.T if layer.fan_in_fan_out else weight
            for name in layer.active_adapters:
                rows = weight[skeleton_indices(weight, layer.r[name], generator=generator)]
                updates.append((layer, name, torch.linalg.qr(rows.T.cpu().float()).Q.T))
    for layer, name, basis in updates:
        layer.lora_A[name].weight.copy_(basis)
        layer.lora_B[name].weight.zero_()
