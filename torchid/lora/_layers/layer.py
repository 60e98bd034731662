"""One adapter in one PEFT layer, seen as matrices: W (outputs, inputs), B (outputs, r), A."""

import copy
import math
from dataclasses import dataclass
from typing import Any

import torch
from peft.utils.integrations import dequantize_bnb_weight, dequantize_module_weight
from torch import Tensor, nn

from ..._modeling.view import stores_transposed
from ..._torch_internals import children_of
from .computed import ColumnSelection, Factor, StackedRows, gathered, install, laid_out_as
from .modes import BASIS, MODES, Mode, mode_with
from .modes.base import BIAS, Parts, Shape, SkeletonIndices
from .narrow import NarrowForward
from .subclasses import extend

_MODES = "torchid_modes"
_SKELETONS = "torchid_skeletons"


@dataclass(frozen=True, eq=False)
class Layer:
    name: str  # in the base model
    prefix: str  # in the host's state dict
    module: Any
    adapter: str

    @property
    def base(self) -> Any:
        return self.module.get_base_layer()

    @property
    def rank(self) -> int:
        """Of the part that trains. PEFT counts a residual adapter's frozen half too."""
        return self.module.r[self.adapter] // (self.mode or BASIS).rank_multiple

    @property
    def scaling(self) -> float:
        return self.module.scaling[self.adapter]

    @property
    def shape(self) -> Shape:
        A, B = (self._stored(which) for which in "AB")
        return len(B), math.prod(A.shape[1:])

    @property
    def mode(self) -> Mode | None:
        """How this adapter was initialised here, if it was."""
        return MODES.get(vars(self.module).get(_MODES, {}).get(self.adapter))

    @property
    def has_frozen_parts(self) -> bool:
        return (self.mode or BASIS).has_frozen_parts

    @property
    def skeleton(self) -> SkeletonIndices:
        known = SkeletonIndices(*vars(self.module).get(_SKELETONS, {}).get(self.adapter, ()))
        factor = self._computed("A")
        if isinstance(factor, ColumnSelection) and factor.columns is not None:
            return SkeletonIndices(
                None, factor.columns.tolist()
            )  # A state dict may have brought others.
        return known

    def mark(self, mode: Mode | None, skeleton: SkeletonIndices) -> None:
        for name, value in ((_MODES, mode and mode.name), (_SKELETONS, tuple(skeleton))):
            if name not in self.module.other_param_names:
                # So that PEFT deletes the mark with the adapter.
                self.module.other_param_names += (name,)
            vars(self.module).setdefault(name, {})[self.adapter] = value

    @property
    def variant(self) -> str:
        """The name of PEFT's class for DoRA and the like; empty for plain LoRA."""
        variant = self.module.lora_variant.get(self.adapter)
        if variant is None:
            return ""
        return type(variant).__name__

    def reset_magnitudes(self) -> None:
        """Under DoRA, so that the layer's weight is the base's plus the update."""
        if self.variant:
            magnitudes = self.module.lora_magnitude_vector[self.adapter].weight
            B, A = (self.factor(which).flatten(1).float() for which in "BA")
            merged = torch.addmm(self.weight().float(), B, A, alpha=self.scaling)
            magnitudes.data = merged.norm(dim=1).view_as(magnitudes).to(magnitudes)

    def weight(self) -> Tensor:
        return matrix_of(self.base)

    def factor(self, which: str) -> Tensor:
        owner, name = self.place(which)
        if self._is_embedding:
            return owner[name]
        return owner.weight

    def place(self, which: str) -> tuple[Any, str]:
        if self._is_embedding:
            return getattr(self.module, f"lora_embedding_{which}"), self.adapter
        return getattr(self.module, f"lora_{which}")[self.adapter], "weight"

    def key(self, which: str) -> str:
        """Where a plain LoRA layer has this factor in the state dict."""
        if self._is_embedding:
            return f"{self.prefix}.lora_embedding_{which}.{self.adapter}"
        return f"{self.prefix}.lora_{which}.{self.adapter}.weight"

    def inner_key(self, which: str, part: str) -> str:
        """Where a computed factor's "trained" or "frozen" tensor really is."""
        key = self.key(which)
        if self._is_embedding:
            return f"{key}.{part}"
        return f"{key.rpartition('.')[0]}.factor.{part}"

    @property
    def part_names(self) -> tuple[str, ...]:
        return ("A", "B", *(self.mode or BASIS).extra_parts)

    def read(self, state: dict[str, Tensor], with_bias: bool) -> Parts:
        """From the host's state dict, which is left with the plain factors for a file."""
        A, B = (self._tensors(which, state) for which in "AB")
        parts = (self.mode or BASIS).read(B, A, self.scaling)
        if self.has_frozen_parts:
            plain = (gathered(state[self.key(which)]) for which in "BA")
            state[self.key("B")], state[self.key("A")] = (self.mode or BASIS).exported(*plain)
        if with_bias and (bias := self.key("B").removesuffix("weight") + "bias") in state:
            parts[BIAS] = gathered(state[bias])
        return parts

    def write(self, parts: Parts) -> None:
        """Values of any rank. The parameters stay the same objects, for optimisers' sake."""
        rank = len(parts["A"])
        before = len(self._stored("A"))
        before *= 2 if isinstance(self._computed("A"), StackedRows) else 1
        shape_A = (rank, *self._stored("A").shape[1:])
        shape_B = (self.shape[0], -1, *self._stored("B").shape[2:])
        parts = parts | {"A": parts["A"].reshape(shape_A), "B": parts["B"].reshape(shape_B)}
        mode = mode_with(parts)
        computed = mode.computed(parts, self.scaling)
        for which in "AB":
            if which in computed:
                self._compute(which, *computed[which])
            else:
                _overwrite(self.factor(which), parts[which])
        if BIAS in parts:
            _overwrite(self.place("B")[0].bias, parts[BIAS])
        if rank * mode.rank_multiple != before:
            self._record_rank(rank * mode.rank_multiple)

    def at_start(self) -> Parts:
        """The parts before any training, of a layer that has frozen ones."""
        A, B = (self._stored(which).flatten(1) for which in "AB")
        return (self.mode or BASIS).restart(B, A, self.scaling)

    @property
    def _is_embedding(self) -> bool:
        return self.adapter in self.module.lora_embedding_A

    def _computed(self, which: str) -> Factor | None:
        owner, name = self.place(which)
        return children_of(owner).get(name if self._is_embedding else "factor")

    def _stored(self, which: str) -> Tensor:
        """A tensor with the shape of the trained factor, found without computing anything."""
        factor = self._computed(which)
        if factor is None:
            return self.factor(which)
        return factor.frozen

    def _tensors(self, which: str, state: dict[str, Tensor]) -> dict[str, Tensor]:
        factor = self._computed(which)
        key = self.key(which)
        if key in state:
            weight = gathered(state[key])
            if factor is None:
                return {"trained": weight}
            return factor.split(weight)
        assert factor is not None
        keys = {part: self.inner_key(which, part) for part in ("trained", "frozen")}
        tensors = {part: gathered(state.pop(key)) for part, key in keys.items() if key in state}
        state[key] = factor.join(tensors.get("trained"), tensors["frozen"])
        return tensors

    def _compute(
        self, which: str, kind: type[Factor], trained: Tensor | None, frozen: Tensor
    ) -> None:
        like: Any = self._stored(which)
        frozen = frozen.to(like.device, like.dtype, copy=True).contiguous()
        factor = self._computed(which)
        if factor is None:
            factor = kind(None if trained is None else like, frozen)
            install(*self.place(which), factor)
        factor.set_frozen(frozen)
        if isinstance(factor, ColumnSelection):
            extend(self.module, NarrowForward)
        if trained is not None and factor.trained is not None:
            _overwrite(factor.trained, trained)

    def _record_rank(self, rank: int) -> None:
        """Alpha follows the rank, so that the scaling, and with it the learning rate, stays."""
        module = self.module
        adapter = self.adapter
        ratio = rank / module.r[adapter]
        module.lora_alpha[adapter] *= math.sqrt(ratio) if module.use_rslora[adapter] else ratio
        module.r[adapter] = rank
        for which, size in (("A", "out"), ("B", "in")):
            for attribute in (f"{size}_features", f"{size}_channels"):
                if hasattr(owner := self.place(which)[0], attribute):
                    setattr(owner, attribute, rank)


def is_quantised(module: Any) -> bool:
    weight = getattr(module, "weight", None)
    plain = type(weight) in (nn.Parameter, Tensor) and isinstance(weight, Tensor)
    return not (plain and module.weight.is_floating_point() and module.weight.itemsize > 1)


def matrix_of(module: Any) -> Tensor:
    """A layer's weight, in floating point, as (outputs, inputs)."""
    weight = getattr(module, "weight", None)
    if getattr(getattr(weight, "quant_state", None), "packing_format_for_cpu", False):
        weight = _unpacked(weight)
    elif type(weight).__module__.startswith("bitsandbytes"):
        # PEFT's general helper also rebuilds the parameter, which loses 8-bit scales.
        weight = dequantize_bnb_weight(weight, getattr(module, "state", None))
    elif is_quantised(module):
        weight = dequantize_module_weight(module)
    assert weight is not None
    if stores_transposed(module):
        return weight.detach().T
    return weight.detach().flatten(1)


def _unpacked(weight: Any) -> Tensor:
    """On a CPU with AVX-512, bitsandbytes reorders a 4-bit weight when it is first run."""
    from bitsandbytes import functional

    state = copy.copy(weight.quant_state)
    return functional.dequantize_4bit(
        *functional._convert_weight_packed_for_cpu_inverse(weight.data, state)
    )


@torch.no_grad()
def _overwrite(tensor: Tensor, values: Tensor) -> None:
    if tensor.shape == values.shape:
        tensor.detach().copy_(laid_out_as(values, tensor))
    else:
        tensor.grad = None
        tensor.data = values.to(tensor, copy=True).contiguous()
