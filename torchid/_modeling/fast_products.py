"""Send a running model's linear layers through oneDNN, as the decomposition's products go."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import Function
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from .._numerics.products import has_fast_linear, linear, linear_packed, pack, suits_linear

# A packed weight is a second copy. Past this many bytes, a weight is laid out afresh each time.
_PACKED_BYTES = 1 << 29


def fast_products(model: nn.Module, repeated: bool = False) -> AbstractContextManager[Any]:
    """Only for a plain float32 model: a compiled or quantised one has kernels of its own.

    With ``repeated`` there will be many calls, which repay packing a weight even for a few rows.
    """
    is_plain = (
        has_fast_linear()
        and all(
            type(p) is nn.Parameter and p.is_cpu and p.dtype == torch.float32
            for p in model.parameters()
        )
        and not any(m._compiled_call_impl or "_orig_mod" in m._modules for m in model.modules())
    )
    return _Routed(model, repeated) if is_plain else nullcontext()


class _Routed(TorchFunctionMode):
    def __init__(self, model: nn.Module, repeated: bool) -> None:
        super().__init__()
        self.repeated = repeated
        # An inference tensor does not count its changes, so a packed copy could go stale unseen.
        self.packable = {p for p in model.parameters() if not p.is_inference()}
        self.packed: dict[tuple[Tensor, bool, int, int], Tensor] = {}
        self.room = _PACKED_BYTES

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if len(args) == 3 and not kwargs and func in (functional.linear, torch.addmm):
            # GPT-2's Conv1D calls addmm, on a weight that is stored transposed.
            flipped = func is torch.addmm
            inputs, weight, bias = (*args[1:], args[0]) if flipped else args
            packs = self.repeated and not weight.requires_grad and weight.nbytes <= self.room
            suits = weight.ndim == 2 and suits_linear(
                inputs, weight.T if flipped else weight, bias, packs
            )
            if suits and _is_replaceable(inputs, weight, bias):
                return _FrozenLinear.apply(inputs, weight, bias, flipped, self.multiply)
        return func(*args, **(kwargs or {}))

    def multiply(self, inputs: Tensor, weight: Tensor, bias: Tensor | None, flip: bool) -> Tensor:
        matrix = weight.detach().T if flip else weight.detach()
        if weight in self.packable:
            key = (weight, flip, weight._version, weight.data_ptr())
            if key not in self.packed and weight.nbytes <= self.room:
                self.packed[key], self.room = pack(matrix), self.room - weight.nbytes
            if key in self.packed:
                return linear_packed(inputs, self.packed[key], bias)
        return linear(inputs, matrix, bias)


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
    def forward(
        ctx: Any, inputs: Tensor, weight: Tensor, bias: Tensor | None, flip: bool, multiply: Any
    ) -> Tensor:
        ctx.operands = weight, flip, multiply
        # Detached, or autograd would take it for a view and forbid in-place updates.
        return multiply(inputs, weight, bias, flip).detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        weight, flip, multiply = ctx.operands
        return _FrozenLinear.apply(grad, weight, None, not flip, multiply), None, None, None, None
