"""Send a running model's linear layers through the decomposition's route."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import Function
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from .._numerics.products import convolutions_beat_blas, linear, suits_linear


def fast_products(model: nn.Module) -> AbstractContextManager[Any]:
    """Only for a plain float32 model: a compiled or quantised one has kernels of its own."""
    is_plain = (
        convolutions_beat_blas()
        and all(
            type(p) is nn.Parameter and p.is_cpu and p.dtype == torch.float32
            for p in model.parameters()
        )
        and not any(m._compiled_call_impl or "_orig_mod" in m._modules for m in model.modules())
    )
    return _Routed() if is_plain else nullcontext()


class _Routed(TorchFunctionMode):
    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if len(args) == 3 and not kwargs and func in (functional.linear, torch.addmm):
            # GPT-2's Conv1D calls addmm.
            operands = args if func is functional.linear else (args[1], args[2].T, args[0])
            if suits_linear(*operands) and _is_replaceable(*operands):
                return _FrozenLinear.apply(*operands)
        return func(*args, **(kwargs or {}))


def _is_replaceable(inputs: Tensor, weight: Tensor, bias: Tensor | None) -> bool:
    is_plain = type(inputs) is Tensor and not torch.is_autocast_enabled("cpu")
    if not (is_plain and torch.is_grad_enabled()):
        return is_plain
    # An activation checkpoint runs again outside this mode, and must save the same tensors.
    is_checkpointed = torch._C._autograd._top_saved_tensors_default_hooks(True) is not None
    return not (
        is_checkpointed or weight.requires_grad or (bias is not None and bias.requires_grad)
    )


class _FrozenLinear(Function):
    """Unlike a convolution's own backward, this keeps no input alive."""

    @staticmethod
    def forward(ctx: Any, inputs: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        ctx.weight = weight
        # Detached, or autograd would take it for a view and forbid in-place updates.
        return linear(inputs, weight, bias).detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return linear(grad, ctx.weight.T, None), None, None
