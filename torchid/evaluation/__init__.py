"""Measure whether a subset or an initialisation helps, on your own data and model."""

from ._devices import DeviceReport, check_device
from ._initializations import compare_initializations
from ._result import Comparison
from ._subsets import compare_subsets

__all__ = [
    "Comparison",
    "DeviceReport",
    "check_device",
    "compare_initializations",
    "compare_subsets",
]
