"""The forms that an adapter's update can take. A mode's name is looked up here alone."""

from typing import Literal

from .base import Mode, Parts, SkeletonRequest
from .basis import BasisMode
from .cur import CurMode
from .residual import ResidualMode

ModeName = Literal["basis", "residual", "cur"]
BASIS = BasisMode()
MODES: dict[str, Mode] = {mode.name: mode for mode in (BASIS, ResidualMode(), CurMode())}

__all__ = ["BASIS", "MODES", "Mode", "ModeName", "SkeletonRequest", "mode_named", "mode_with"]


def mode_named(name: str) -> Mode:
    if not isinstance(name, str) or name not in MODES:
        raise ValueError(f"mode must be 'basis', 'residual' or 'cur', got {name!r}.")
    return MODES[name]


def mode_with(parts: Parts) -> Mode:
    """The mode whose own parts these are."""
    return next((m for m in MODES.values() if parts.keys() & set(m.extra_parts)), BASIS)
