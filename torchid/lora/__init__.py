"""Initialise LoRA adapters from skeletons."""

from ._initialize import initialize

__all__ = ["initialize"]
