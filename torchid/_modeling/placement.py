"""Where a model computes, and getting inputs there."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import chain

import torch
from torch import Tensor, nn

from .._torch_internals import parameter_slots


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


def offloaded_values(model: nn.Module) -> dict[str, Callable[[], Tensor]]:
    """For each name in the state dict that accelerate keeps elsewhere, what reads its values."""
    readers: dict[str, Callable[[], Tensor]] = {}
    for prefix, module in model.named_modules(remove_duplicate=False):
        hook = getattr(module, "_hf_hook", None)
        for each in (h for h in getattr(hook, "hooks", [hook]) if getattr(h, "offload", False)):
            own = {"recurse": each.place_submodules, "remove_duplicate": False}
            for name, tensor in chain(module.named_parameters(**own), module.named_buffers(**own)):
                if tensor.is_meta:
                    read = partial(each.weights_map.__getitem__, name)
                    readers[f"{prefix}.{name}".removeprefix(".")] = read
    return readers


def check_loaded(trainable: Iterable[tuple[str, Tensor]]) -> None:
    """A product with a meta weight raises nothing on the CPU: it returns whatever memory held."""
    for name, parameter in trainable:
        if parameter.is_meta and type(parameter) is nn.Parameter:
            raise ValueError(
                f"{name} is trainable, but offloaded or never loaded. Keep what trains in memory, "
                "and freeze the rest."
            )


@contextmanager
def seeming_loaded(model: nn.Module) -> Iterator[None]:
    """PEFT puts an adapter where its layer's weight is, and on the meta device it has no values."""
    offloaded = offloaded_to(model)
    with ExitStack() as stack:
        for owned in map(parameter_slots, model.modules()):
            for name, p in [(name, p) for name, p in owned.items() if p in offloaded]:
                assert p is not None
                stack.callback(owned.__setitem__, name, p)
                hollow = torch.zeros((), dtype=p.dtype, device=offloaded[p]).expand(p.shape)
                owned[name] = nn.Parameter(hollow, requires_grad=False)
        yield


def input_device(model: nn.Module) -> torch.device:
    first = next(model.parameters(), None)
    if first is None:
        return torch.device("cpu")
    if first.is_meta:
        return offloaded_to(model).get(first, first.device)
    return first.device


def placed(values: Tensor, device: torch.device, dtype: torch.dtype | None) -> Tensor:
    """For a model of ``dtype``. Python's floats arrive as float64, which MPS lacks."""
    narrows = values.dtype == torch.float64 != dtype and device.type != "cpu"
    return (values.float() if narrows else values).to(device)
