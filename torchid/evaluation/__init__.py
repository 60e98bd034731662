"""Measure whether a subset or an initialisation helps, on your own data and model."""

from ._initializations import compare_initializations
from ._result import Comparison
from ._subsets import compare_subsets

__all__ = ["Comparison", "compare_initializations", "compare_subsets"]
