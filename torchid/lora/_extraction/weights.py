"""A model's weights under their plain names, whatever PEFT, quantisation or offloading did."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from peft import PeftModel
from peft.tuners.lora import LoraLayer
from peft.tuners.tuners_utils import BaseTunerLayer
from peft.utils import ModulesToSaveWrapper, TrainableTokensWrapper
from torch import Tensor, nn

from ..._modeling.placement import offloaded_values
from ..._modeling.view import stores_transposed, unwrap
from ..._torch_internals import children_of, saved_tensors_of
from .._layers.layer import Layer, is_quantised, matrix_of


class Weights:
    """``called`` has each module as its parent calls it, and ``owners`` has it without wrappers."""

    def __init__(self, model: nn.Module) -> None:
        self.model = model
        self.called = dict(_modules(model, ""))
        self.owners = {name: _owner(module) for name, module in self.called.items()}
        self.places = {
            f"{name}.{own}".removeprefix("."): (name, own)
            for name, owner in self.owners.items()
            for own in saved_tensors_of(owner)
        }
        paths = {module: path for path, module in model.named_modules()}
        offloaded = offloaded_values(model)
        self.readers: dict[str, Callable[[], Tensor]] = {
            name: offloaded[key]
            for name, (module, own) in self.places.items()
            if (key := f"{paths[self.owners[module]]}.{own}".removeprefix(".")) in offloaded
        }

    def stored(self, name: str) -> Tensor:
        """The tensor as its module holds it: perhaps packed, or on the meta device."""
        module, own = self.places[name]
        return getattr(self.owners[module], own)

    def is_packed(self, name: str) -> bool:
        module, own = self.places[name]
        return own == "weight" and is_quantised(self.owners[module])

    def shape(self, name: str) -> tuple[int, ...]:
        owner = self.owners[self.places[name][0]]
        if self.is_packed(name) and hasattr(owner, "out_features"):
            return owner.out_features, owner.in_features
        return tuple(self.stored(name).shape)

    def values(self, name: str) -> Tensor:
        """Without any adapter's factors."""
        module, own = self.places[name]
        called = self.called[module]
        if isinstance(called, TrainableTokensWrapper) and own == "weight":
            return called.token_adapter.get_merged_weights(called.active_adapters).detach()
        if self.is_packed(name):
            return matrix_of(self.owners[module])
        if name in self.readers:
            values = self.readers[name]()
        else:
            values = self.stored(name).detach()
        for layer in self.adapters(module) if own == "bias" else ():
            bias = getattr(layer.place("B")[0], "bias", None)
            if bias is not None:
                values = values + layer.scaling * bias.detach().to(values)
        return values

    def matrix(self, module: str) -> Tensor:
        """(outputs, inputs), without any adapter's factors."""
        values = self.values(f"{module}.weight")
        if stores_transposed(self.owners[module]):
            return values.T
        return values.flatten(1)

    def adapters(self, name: str) -> list[Layer]:
        """Those that act on a module's output."""
        module = self.called[name]
        if not isinstance(module, LoraLayer) or module.disable_adapters or module.merged:
            return []
        return [Layer(name, name, module, a) for a in module.active_adapters if a in module.r]

    def saved_whole(self, module: str) -> str | None:
        """The module at or above this one that an adapter holds a copy of, if any."""
        parts = module.split(".")
        above = (".".join(parts[:end]) for end in range(1, len(parts) + 1))
        return next((n for n in above if isinstance(self.called[n], ModulesToSaveWrapper)), None)

    def stacks(self, adapted: set[str]) -> list[list[str]]:
        """The repeated blocks: children of the outermost lists that hold an adapted layer."""
        lists = [n for n, module in self.called.items() if isinstance(module, nn.ModuleList)]
        holding = (next((n for n in lists if is_within(name, n)), None) for name in adapted)
        found = set(holding)
        return [[f"{n}.{i}" for i in children_of(self.called[n])] for n in lists if n in found]


def is_within(name: str, module: str) -> bool:
    return not module or name == module or name.startswith(f"{module}.")


def are_equal(first: Tensor, second: Tensor) -> bool:
    """Also where one is the other after rounding, as saving in half precision does."""
    if first.shape != second.shape:
        return False
    second = second.to(first.device)
    if torch.equal(first, second):
        return True
    return first.is_floating_point() and (_rounds_to(first, second) or _rounds_to(second, first))


def _rounds_to(wide: Tensor, narrow: Tensor) -> bool:
    # Most tensors that differ do so in their first row, which spares a copy of the whole.
    if wide.ndim > 0 and len(wide) > 1 and not _rounds_to(wide[:1], narrow[:1]):
        return False
    halves = (torch.bfloat16, torch.float16)
    return any(torch.equal(wide.to(half).to(narrow.dtype), narrow) for half in halves)


def _modules(module: Any, name: str) -> Iterator[tuple[str, Any]]:
    module = unwrap(module)
    if isinstance(module, PeftModel):
        module = module.get_base_model()
    yield name, module
    for own, child in children_of(_owner(module)).items():
        if child is not None:
            yield from _modules(child, f"{name}.{own}".removeprefix("."))


def _owner(module: Any) -> Any:
    if isinstance(module, ModulesToSaveWrapper):
        active = [name for name in module.active_adapters if name in module.modules_to_save]
        is_on = active and not module.disable_adapters
        return _owner(module.modules_to_save[active[0]] if is_on else module.original_module)
    if isinstance(module, TrainableTokensWrapper):
        module = module.token_adapter
    if isinstance(module, BaseTunerLayer):
        return module.get_base_layer()
    return module
