"""Skeleton selectors, one module for each family, and their names."""

from ast import literal_eval
from functools import lru_cache
from typing import Any

import torch

from .._numerics.rows import Rows, TensorRows
from .accelerated import ARP
from .base import PivotRequest, Selection, Selector
from .blockwise import BGP, BRP, CPQR, RBGP, RBRP, SRP
from .dpp import DPP
from .gain import Gain
from .sampling import Leverage, SqNorm, Uniform
from .sketchy import SkCPQR, SkLUPP

__all__ = [
    "SELECTORS",
    "PivotRequest",
    "Selection",
    "Selector",
    "as_text",
    "check_streams",
    "from_text",
    "resolve_method",
]

SELECTORS: dict[str, Selector] = {
    type(selector).__name__.lower(): selector
    for selector in (
        RBRP(), BRP(), RBGP(), BGP(), SRP(), ARP(), CPQR(), Gain(),
        SkLUPP(), SkCPQR(), SqNorm(), DPP(), Leverage(), Uniform(),
    )
}  # fmt: skip


def resolve_method(
    method: str | Selector, rtol: float | None = None, also: tuple[str, ...] = ()
) -> Selector:
    """The selector that ``method`` names, checked against the stopping rule."""
    if isinstance(method, str):
        selector = SELECTORS.get(method)
    else:
        selector = method
    if not isinstance(selector, Selector):
        raise ValueError(
            f"Unknown method {method!r}. Use one of {', '.join([*also, *SELECTORS])}, "
            "or an options object such as torchid.RBRP(block_size=64)."
        )
    if rtol is not None and not selector.stops_at_tolerance:
        able = ", ".join(name for name, other in SELECTORS.items() if other.stops_at_tolerance)
        raise ValueError(
            f"method {type(selector).__name__.lower()!r} cannot stop at a tolerance. "
            f"Give a rank in place of rtol, or use one of {able}."
        )
    return selector


def check_streams(selector: Selector, rows: Rows, request: PivotRequest) -> None:
    """Refuse a method that would load the whole of a stored or sharded matrix."""
    continues = request.initial is None or selector.stops_at_tolerance
    if not isinstance(rows, TensorRows) and not (selector.streams and continues):
        able = [name for name, other in SELECTORS.items() if other.stops_at_tolerance]
        raise ValueError(
            f"method {type(selector).__name__.lower()!r} cannot stream"
            f"{' when given initial rows' if selector.streams else ''}: it needs the whole matrix "
            f"in one process's memory. Load the matrix, or use one of {', '.join(able)}."
        )


def spelled(option: Any) -> str:
    """A compiler may have made a number symbolic."""
    if torch.compiler.is_compiling() and isinstance(option, (int, float)):
        option = torch.fx.experimental.symbolic_shapes.guard_scalar(option)
    return f"{option}"


def as_text(selector: Selector) -> str:
    """An operator's schema cannot hold an object."""
    # Torch 2.9 cannot trace vars().
    names = type(selector).__match_args__  # type: ignore[attr-defined]
    return " ".join([type(selector).__name__, *[spelled(getattr(selector, n)) for n in names]])


@lru_cache(256)
def from_text(text: str) -> Selector:
    name, *values = text.split()
    options = (
        value if value.islower() and value[0].isalpha() else literal_eval(value) for value in values
    )
    return type(SELECTORS[name.lower()])(*options)
