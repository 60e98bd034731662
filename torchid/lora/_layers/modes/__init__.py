"""The forms that an adapter's update can take. A mode's name is looked up here alone."""

from typing import Literal

from .base import Mode, Parts, SkeletonMode, SkeletonRequest
from .basis import BasisMode
from .columns import ColumnsMode
from .cur import CurMode
from .frozen import FrozenMode
from .residual import ResidualMode

ModeName = Literal["basis", "columns", "residual", "cur"]
BASIS = BasisMode()
FROZEN = FrozenMode()
_FROM_SKELETONS = {mode.name: mode for mode in (BASIS, ColumnsMode(), ResidualMode(), CurMode())}
MODES: dict[str, Mode] = {**_FROM_SKELETONS, FROZEN.name: FROZEN}

__all__ = [
    "BASIS",
    "FROZEN",
    "MODES",
    "Mode",
    "ModeName",
    "SkeletonMode",
    "SkeletonRequest",
    "mode_named",
    "mode_with",
]


def mode_named(name: str) -> SkeletonMode:
    if not isinstance(name, str) or name not in _FROM_SKELETONS:
        raise ValueError(f"mode must be 'basis', 'columns', 'residual' or 'cur', got {name!r}.")
    return _FROM_SKELETONS[name]


def mode_with(parts: Parts) -> Mode:
    """The mode whose own parts these are."""
    return next((m for m in MODES.values() if parts.keys() & set(m.extra_parts)), BASIS)
