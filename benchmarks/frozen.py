"""The same arithmetic in less time, for training studies on a CPU."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchid._numerics.products import linear_packed, pack


class _FrozenProduct(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, packed: list[Tensor], bias: Tensor | None, inputs: Tensor) -> Tensor:
        ctx.transposed = packed[1]
        return linear_packed(inputs, packed[0], bias)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, None, Tensor]:
        return None, None, linear_packed(grad, ctx.transposed, None)


def pack_frozen_weights(model: nn.Module, cache: dict[str, list[Tensor]]) -> nn.Module:
    """Frozen weights are laid out for oneDNN once. ``cache`` serves copies of one base model."""
    for name, module in model.named_modules() if torch.backends.mkldnn.is_available() else []:
        kind = type(module).__name__
        if kind == "NewGELUActivation":
            module.forward = partial(nn.functional.gelu, approximate="tanh")
        is_linear = type(module) is nn.Linear or kind == "Conv1D"
        if is_linear and not module.weight.requires_grad:
            if name not in cache:
                weight = module.weight.T if kind == "Conv1D" else module.weight
                cache[name] = [pack(weight), pack(weight.T)]
            module.forward = partial(_FrozenProduct.apply, cache[name], module.bias)
    return model
