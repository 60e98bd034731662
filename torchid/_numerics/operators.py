"""Make a function that reads values into a ``torch.library`` operator.

Every tensor that goes in or comes out has the batch as its first dimension, but for the seed.
The results are constants: derivatives are attached outside, so that both modes have them.
"""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from .tracing import allowing_draws, eager, is_traced

LIBRARY = torch.library.Library("torchid", "FRAGMENT")
NEEDS_RANK = (
    "rtol= gives a shape that depends on the data, which vmap, a whole-graph compiler and tensors "
    "without values cannot follow. Pass a rank in its place."
)
Kernel = TypeVar("Kernel", bound=Callable[..., Any])


def operator(
    signature: str,
    outline: Callable[..., Any],
    draws: Callable[..., bool] = lambda *_: True,
) -> Callable[[Kernel], Kernel]:
    """``outline`` makes empty results of the right shapes. ``draws`` says if the seed is used."""

    def register(kernel: Kernel) -> Kernel:
        name = kernel.__name__
        names = list(inspect.signature(kernel).parameters)

        @eager
        def compute(*arguments: Any) -> Any:
            arguments = tuple(a.detach() if isinstance(a, Tensor) else a for a in arguments)
            with allowing_draws():
                return (kernel if len(arguments[0]) else outline)(*arguments)

        def fake(*arguments: Any) -> Any:
            if "rtol" in names and arguments[names.index("rtol")] is not None:
                raise ValueError(NEEDS_RANK)
            return outline(*arguments)

        def batched(info: Any, dims: tuple[int | None, ...], *arguments: Any) -> tuple[Any, int]:
            given = dict(zip(names, arguments, strict=True))
            return _over_members(
                op, given, dict(zip(names, dims, strict=True)), info.batch_size, draws
            ), 0

        LIBRARY.define(name + signature)
        LIBRARY.impl(name, compute, "CompositeExplicitAutograd")
        LIBRARY.impl(name, torch.library.fallthrough_kernel, "Autograd")
        torch.library.register_fake(f"torchid::{name}", fake, lib=LIBRARY)
        torch.library.register_vmap(f"torchid::{name}", batched, lib=LIBRARY)
        op = getattr(torch.ops.torchid, name).default

        def call(*arguments: Any) -> Any:
            if not is_traced(arguments[0]):
                return compute(*arguments)  # The same function, without the dispatcher's cost.
            return op(*[a.detach() if isinstance(a, Tensor) else a for a in arguments])

        return cast(Kernel, call)

    return register


def _over_members(
    op: Any, given: dict[str, Any], dims: dict[str, Any], size: int, draws: Callable[..., bool]
) -> Any:
    """The mapped dimension joins the batch, whose members draw independently."""
    if given.get("rtol") is not None:
        raise ValueError(NEEDS_RANK)
    stacked = {
        name: value.expand(size, *value.shape)
        if dims[name] is None
        else value.movedim(dims[name], 0)
        for name, value in given.items()
        if isinstance(value, Tensor) and name != "seed"
    }
    joined = given | {name: value.flatten(0, 1) for name, value in stacked.items()}
    if dims.get("seed") is not None:
        joined["seed"] = given["seed"].select(dims["seed"], 0)
    elif given.get("seed") is not None and size > 1 and draws(*joined.values()):
        # Under randomness="same", each member gets just the draws that it would get alone.
        calls = (given | {name: value[i] for name, value in stacked.items()} for i in range(size))
        return _stacked([op(*call.values()) for call in calls])
    members = next(iter(stacked.values())).shape[:2]
    results = op(*joined.values())
    if isinstance(results, Tensor):
        return results.unflatten(0, members)
    return tuple(result.unflatten(0, members) for result in results)


def _stacked(results: list[Any]) -> Any:
    """Each member's result is a tensor, or several."""
    if isinstance(results[0], Tensor):
        return torch.stack(results)
    return tuple(torch.stack(parts) for parts in zip(*results, strict=True))
