"""Pivoting on the reduction in error that each row would bring."""

from .selector import Gain

__all__ = ["Gain"]
