"""The forward pass of a layer whose A selects columns. Nothing in it is as wide as the input.

PEFT would cast all of the input, drop out all of it, and add a second gradient of its size.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import Function

from ..._torch_internals import has_tangents, is_under_transform
from .computed import ColumnSelection
from .subclasses import Mixin


class _WithColumns(Function):
    """The input, for the base layer, and some of its columns, for the adapter."""

    @staticmethod
    def forward(ctx: Any, inputs: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        ctx.places = columns.expand(*inputs.shape[:-1], -1)
        return inputs.view_as(inputs), inputs.gather(-1, ctx.places)

    @staticmethod
    def backward(ctx: Any, of_inputs: Tensor, of_columns: Tensor) -> tuple[Tensor, None]:
        # Only the base layer reads this view, so its gradient is ours to change.
        return of_inputs.scatter_add_(-1, ctx.places, of_columns), None


class NarrowForward(Mixin, nn.Module):
    """For one active adapter that is not merged. In any other state PEFT's own pass runs."""

    def forward(self: Any, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        columns = self._columns()
        if columns is None or args or kwargs or x.is_nested or hasattr(x, "device_mesh"):
            return super().forward(x, *args, **kwargs)
        (adapter,) = self.active_adapters
        is_traced = torch.compiler.is_compiling() or is_under_transform() or has_tangents()
        columns = columns.to(x.device)
        if x.requires_grad and not is_traced:
            x, chosen = _WithColumns.apply(x, columns)
        else:
            chosen = x.gather(-1, columns.expand(*x.shape[:-1], -1))
        result = self.base_layer(x)
        B = self.lora_B[adapter]
        chosen = self.lora_dropout[adapter](chosen.to(B.weight.dtype))
        if B.bias is None:
            update = B(chosen * self.scaling[adapter])
        else:
            update = B(chosen) * self.scaling[adapter]
        return result + update.to(result.dtype)

    def _columns(self: Any) -> Tensor | None:
        active = self.active_adapters
        if len(active) != 1 or self.merged or self.disable_adapters or active[0] not in self.lora_A:
            return None
        factor = getattr(self.lora_A[active[0]], "factor", None)
        if isinstance(factor, ColumnSelection):
            return factor.columns
        return None
