"""Whether a call runs plainly, or under one of torch's transforms or tracers."""

import functools
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor, nn

from .. import _torch_internals as internals

P = ParamSpec("P")
R = TypeVar("R")


def is_traced(*tensors: Tensor) -> bool:
    """If so, no code may read a value, and only ordinary operators may compute."""
    if torch.compiler.is_compiling() or _is_recorded():
        return True
    if internals.is_under_transform() or internals.has_tangents():
        return True
    return any(has_no_values(t) or internals.is_vectorised_by_autograd(t) for t in tensors)


def has_no_values(tensor: Tensor) -> bool:
    is_meta = tensor.is_meta and type(tensor) in (Tensor, nn.Parameter)
    return is_meta or type(tensor).__name__ in ("FakeTensor", "FunctionalTensor")


def needs_derivative(tensor: Tensor) -> bool:
    """It errs towards yes where the answer is hidden, as in a program that runs later."""
    if not (tensor.is_floating_point() or tensor.is_complex()):
        return False
    if internals.has_tangents():
        return True
    if not torch.is_grad_enabled():
        return False
    if tensor.requires_grad or torch.compiler.is_exporting():
        return True
    if torch.compiler.is_compiling():
        return internals.is_under_transform()
    return internals.requires_grad_inside(tensor) or _is_recorded()


def on_cpu(tensor: Tensor) -> Tensor:
    """For a factorisation that MPS lacks. A meta tensor has nothing to move."""
    if tensor.is_meta and type(tensor) is Tensor:
        return tensor
    return tensor.cpu()


def allowing_draws() -> AbstractContextManager[Any]:
    """Autograd vectorises over tangents in a mode that forbids any draw, even one for X alone."""
    if torch.compiler.is_compiling() or not internals.has_tangents():
        return nullcontext()
    return internals.outside_autograds_vmap()


def _is_recorded() -> bool:
    return torch.jit.is_tracing() or internals.is_under_make_fx()


def eager(function: Callable[P, R]) -> Callable[P, R]:
    """Keep ``torch.compile`` out: control flow here depends on the data."""
    shielded = functools.cache(lambda: torch.compiler.disable(function))

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(function)(*args, **kwargs)
        # Shielding imports the compiler, which takes seconds; until then nothing is compiling.
        return (shielded() if "torch._dynamo" in sys.modules else function)(*args, **kwargs)

    return call
