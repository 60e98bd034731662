"""The one random draw of a call. Given its seed, an operator is a pure function.

An ordinary draw lets ``vmap``, compilers and checkpointing treat the call as they do dropout.
"""

from collections.abc import Iterator
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from .. import _torch_internals as internals
from .._numerics.operators import LIBRARY
from .._numerics.tracing import allowing_draws, eager

# The seeds that each checkpoint drew, and those that each recomputation has still to use.
_SEEDS: WeakKeyDictionary[Any, list[Tensor]] = WeakKeyDictionary()
_RECOMPUTING: WeakKeyDictionary[Any, Iterator[Tensor]] = WeakKeyDictionary()


def draw_seed(X: Tensor | None, generator: torch.Generator | None) -> Tensor:
    """On the CPU by default, whose state every checkpoint restores."""
    if generator is None:
        return _draw(X, None)
    if torch.compiler.is_exporting():
        raise ValueError("An exported program cannot hold generator=. Use torch.manual_seed.")
    if torch.compiler.is_compiling():
        internals.break_graph("generator= cannot be compiled. Use torch.manual_seed.")
    return _replayed(X, generator)


def generator_for(
    seed: Tensor | None, device: torch.device, on_host: bool
) -> torch.Generator | None:
    """With ``on_host``, a seed gives the same draws for data on any device."""
    if seed is None:
        return None
    has_own = device.type not in ("cpu", "meta") and not on_host
    return torch.Generator(device if has_own else "cpu").manual_seed(int(seed))


def _draw(X: Tensor | None, generator: torch.Generator | None) -> Tensor:
    if X is not None and not torch.compiler.is_compiling() and internals.some_vmap_forbids_draws():
        return torch.ops.torchid.seed(X.detach(), generator)
    if generator is None:
        with allowing_draws():
            return torch.randint(2**62, (), device="cpu")
    with allowing_draws():
        return torch.randint(2**62, (), device=generator.device, generator=generator)


def _seed_for_members(info: Any, dims: Any, X: Tensor, generator: Any) -> tuple[Tensor, int | None]:
    """Reached only where X is mapped over. ``jacfwd`` and ``hessian`` map over tangents alone."""
    if info.randomness == "error":
        raise RuntimeError(
            "vmap: this method draws its pivots at random. Pass randomness='different' or 'same' "
            "to vmap, or use a method that draws nothing, such as 'rbgp'."
        )
    seed = torch.ops.torchid.seed(X, generator)
    if info.randomness == "same":
        return (seed, None)
    return (seed + torch.arange(info.batch_size), 0)


LIBRARY.define(
    "seed(Tensor X, Generator? generator) -> Tensor", tags=torch.Tag.nondeterministic_seeded
)
LIBRARY.impl("seed", lambda _, generator: _draw(None, generator), "CompositeExplicitAutograd")
torch.library.register_vmap("torchid::seed", _seed_for_members, lib=LIBRARY)


@eager
def _replayed(X: Tensor | None, generator: torch.Generator) -> Tensor:
    """A checkpoint does not restore the caller's generator, so its seeds are recorded."""
    recomputed = internals.checkpoint_in_recomputation()
    if recomputed is not None:
        checkpoint, recomputation = recomputed
        waiting = _RECOMPUTING.setdefault(recomputation, iter(_SEEDS.get(checkpoint, ())))
        seed = next(waiting, None)
        if seed is not None:
            return seed
    if internals.may_be_recomputing() and not _is_new(generator):
        raise RuntimeError(
            "This checkpoint does not restore generator=, and would recompute with other pivots. "
            "Draw a seed outside, and pass torch.Generator().manual_seed(seed) inside."
        )
    seed = _draw(X, generator)
    checkpoint = internals.checkpoint_in_forward()
    if checkpoint is not None:
        _SEEDS.setdefault(checkpoint, []).append(seed)
    return seed


def _is_new(generator: torch.Generator) -> bool:
    """As one that the checkpointed function makes for itself is."""
    fresh = torch.Generator(generator.device).manual_seed(generator.initial_seed())
    return torch.equal(fresh.get_state(), generator.get_state())
