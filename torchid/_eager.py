"""Functions that ``torch.compile`` runs as they are."""

import functools
import sys
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

P = ParamSpec("P")
R = TypeVar("R")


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
