"""One adapter in one PEFT layer, seen as matrices: W (outputs, inputs), B (outputs, r), A."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from peft.tuners.lora import LoraLayer
from peft.utils.integrations import dequantize_bnb_weight, dequantize_module_weight
from torch import Tensor, nn
from torch.nn.utils import parametrize

from .._modeling.view import stores_transposed
from .._numerics.precision import full_precision, working_dtype

# What residual mode took out of the base weight is B₀ A₀; B₀ includes the scaling.
REMOVED_B, REMOVED_A = "torchid_removed_B", "torchid_removed_A"
_CHUNK_ENTRIES = 1 << 20


class _ThroughColumns(nn.Module):
    """B = C U, where only U is a parameter."""

    columns: Tensor

    def __init__(self, columns: Tensor, kernel: tuple[int, ...]) -> None:
        super().__init__()
        self.register_buffer("columns", columns)
        self.kernel = kernel

    def forward(self, core: Tensor) -> Tensor:
        with full_precision(core.device):
            return (self.columns @ core).view(len(self.columns), -1, *self.kernel)


class _Frozen(nn.Module):
    def forward(self, rows: Tensor) -> Tensor:
        return rows.detach()


@dataclass(frozen=True, eq=False)
class Layer:
    name: str  # in the base model
    prefix: str  # in the PEFT model's state dict
    module: Any
    adapter: str

    @property
    def base(self) -> Any:
        return self.module.get_base_layer()

    @property
    def rank(self) -> int:
        return self.module.r[self.adapter]

    @property
    def scaling(self) -> float:
        return self.module.scaling[self.adapter]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.factor("B")), self.factor("A")[0].numel()

    @property
    def mode(self) -> str | None:
        """How this adapter was initialised here, if it was."""
        return vars(self.module).get("torchid_modes", {}).get(self.adapter)

    def mark(self, mode: str | None) -> None:
        vars(self.module).setdefault("torchid_modes", {})[self.adapter] = mode

    @property
    def is_quantised(self) -> bool:
        weight = getattr(self.base, "weight", None)
        plain = type(weight) in (nn.Parameter, Tensor) and isinstance(weight, Tensor)
        return not (
            plain and self.base.weight.is_floating_point() and self.base.weight.itemsize > 1
        )

    def weight(self) -> Tensor:
        weight = getattr(self.base, "weight", None)
        if type(weight).__module__.startswith("bitsandbytes"):
            # PEFT's general helper also rebuilds the parameter, which loses 8-bit scales.
            weight = dequantize_bnb_weight(weight, getattr(self.base, "state", None))
        elif self.is_quantised:
            weight = dequantize_module_weight(self.base)
        assert weight is not None
        return self.as_matrix(weight.detach())

    def as_matrix(self, weight: Tensor) -> Tensor:
        return weight.T if stores_transposed(self.base) else weight.flatten(1)

    def factor(self, which: str) -> Tensor:
        return getattr(*self._place(which))

    def key(self, which: str) -> str:
        """Where a plain LoRA layer has this factor in the state dict."""
        if self._is_embedding:
            return f"{self.prefix}.lora_embedding_{which}.{self.adapter}"
        return f"{self.prefix}.lora_{which}.{self.adapter}.weight"

    def state_keys(self) -> dict[str, str]:
        """The state dict's keys for every tensor that defines this layer's update."""
        keys = {"A": self.key("A"), "B": self.key("B")}
        if self.mode == "residual":
            return keys | {name: f"{self.prefix}.{name}" for name in (REMOVED_A, REMOVED_B)}
        if self.mode != "cur":
            return keys
        A, B = (".parametrizations.".join(key.rsplit(".", 1)) for key in keys.values())
        rows = f"{A}.original" if self._is_embedding else keys["A"]
        return {"A": rows, "B": f"{B}.0.columns", "U": f"{B}.original"}

    def set_factors(self, B: Tensor, A: Tensor) -> None:
        """Values of any rank. The parameters stay the same objects, for optimisers' sake."""
        kernel_B, kernel_A = self.factor("B").shape[2:], self.factor("A").shape[1:]
        _overwrite(self.factor("A"), A.reshape(len(A), *kernel_A))
        if self._has_core:
            _overwrite(self._parametrization[0].columns, B)
            if len(self.core) != len(A):
                _overwrite(self.core, torch.zeros(len(A), len(A)))
        else:
            _overwrite(self.factor("B"), B.reshape(len(B), len(A), *kernel_B))
        if len(A) != self.rank:
            self._record_rank(len(A))

    @property
    def core(self) -> Tensor:
        return self._parametrization.original

    def add_core(self) -> None:
        """Turn B into C U and freeze A, as a buffer: PEFT would thaw a frozen parameter."""
        (owner_A, name), (owner_B, _) = self._place("A"), self._place("B")
        rows, B = self.factor("A").detach(), self.factor("B")
        delattr(owner_A, name)
        owner_A.register_buffer(name, rows)
        if self._is_embedding:
            parametrize.register_parametrization(owner_A, name, _Frozen())
        through = _ThroughColumns(B.detach().flatten(1), tuple(B.shape[2:]))
        setattr(owner_B, name, nn.Parameter(B.new_zeros(self.rank, self.rank), B.requires_grad))
        parametrize.register_parametrization(owner_B, name, through, unsafe=True)

    def remove_core(self) -> None:
        for which in "AB":
            owner, name = self._place(which)
            values = self.factor(which).detach()
            if parametrize.is_parametrized(owner, name):
                parametrize.remove_parametrizations(owner, name, leave_parametrized=False)
            delattr(owner, name)
            owner.register_parameter(name, nn.Parameter(values))

    @property
    def removed(self) -> tuple[Tensor, Tensor]:
        return getattr(self.module, REMOVED_B), getattr(self.module, REMOVED_A)

    def remove_from_base(self, B: Tensor, A: Tensor) -> None:
        """Make the base weight the original less ``B @ A``, whatever was removed before."""
        like = self.factor("A")
        B, A = (x.to(like.device, working_dtype(like.dtype), copy=True) for x in (B, A))
        left, right = -B, A
        if hasattr(self.module, REMOVED_B):
            old_B, old_A = self.removed
            if torch.equal(old_B, B) and torch.equal(old_A, A):
                return
            left, right = torch.cat([left, old_B.to(B)], 1), torch.cat([right, old_A.to(A)])
        self.add_product(self.base.weight.data, left, right)
        self.module.register_buffer(REMOVED_B, B)
        self.module.register_buffer(REMOVED_A, A)

    def restore_base(self) -> None:
        self.add_product(self.base.weight.data, *self.removed)
        delattr(self.module, REMOVED_B)
        delattr(self.module, REMOVED_A)

    def add_product(self, weight: Tensor, B: Tensor, A: Tensor) -> Tensor:
        """``weight += B @ A`` in the weight's own layout, rounding once."""
        left, right = (A.T, B.T) if stores_transposed(self.base) else (B, A)
        dtype = working_dtype(weight.dtype)
        left, right = left.to(weight.device, dtype), right.to(weight.device, dtype)
        with full_precision(weight.device):
            if weight.dtype == dtype and weight.ndim == 2:
                return weight.addmm_(left, right)
            step = max(1, _CHUNK_ENTRIES // right.shape[1])
            for chunk, part in zip(weight.split(step), left.split(step), strict=True):
                chunk.copy_((part @ right).view(chunk.shape).add_(chunk))
        return weight

    @property
    def _is_embedding(self) -> bool:
        return self.adapter in self.module.lora_embedding_A

    @property
    def _has_core(self) -> bool:
        return parametrize.is_parametrized(*self._place("B"))

    @property
    def _parametrization(self) -> Any:
        owner, name = self._place("B")
        return owner.parametrizations[name]

    def _place(self, which: str) -> tuple[Any, str]:
        if self._is_embedding:
            return getattr(self.module, f"lora_embedding_{which}"), self.adapter
        return getattr(self.module, f"lora_{which}")[self.adapter], "weight"

    def _record_rank(self, rank: int) -> None:
        """Alpha follows the rank, so that the scaling, and with it the learning rate, stays."""
        module, adapter = self.module, self.adapter
        ratio = rank / self.rank
        module.lora_alpha[adapter] *= math.sqrt(ratio) if module.use_rslora[adapter] else ratio
        module.r[adapter] = rank
        for which, size in (("A", "out"), ("B", "in")):
            for attribute in (f"{size}_features", f"{size}_channels"):
                if hasattr(owner := self._place(which)[0], attribute):
                    setattr(owner, attribute, rank)


def _overwrite(tensor: Tensor, values: Tensor) -> None:
    if tensor.shape == values.shape:
        tensor.data.copy_(values)
    else:
        tensor.grad = None
        tensor.data = values.to(tensor, copy=True).contiguous()


def find_layers(model: Any, adapter: str) -> list[Layer]:
    prefixes = {module: name for name, module in model.named_modules()}
    return [
        Layer(name, prefixes[module], module, adapter)
        for name, module in model.get_base_model().named_modules()
        if isinstance(module, LoraLayer) and adapter in module.r
    ]
