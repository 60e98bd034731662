"""Interpolative decomposition for PyTorch: a matrix as combinations of a few of its own rows."""

from ._decomposition import (
    error_curve,
    interpolation_matrix,
    interpolative,
    projection_error,
    skeleton_indices,
)
from ._derived import cur, pivoted_qr
from ._fitting import OSID
from ._results import CURDecomposition, InterpolativeDecomposition, PivotedQR
from ._selectors.blockwise import BGP, BRP, CPQR, RBGP, RBRP, SRP
from ._selectors.dpp import DPP
from ._selectors.gain import Gain
from ._selectors.sampling import Leverage, SqNorm, Uniform
from ._selectors.sketchy import SkCPQR, SkLUPP

__version__ = "0.1.0"

__all__ = [
    "BGP",
    "BRP",
    "CPQR",
    "DPP",
    "OSID",
    "RBGP",
    "RBRP",
    "SRP",
    "CURDecomposition",
    "Gain",
    "InterpolativeDecomposition",
    "Leverage",
    "PivotedQR",
    "SkCPQR",
    "SkLUPP",
    "SqNorm",
    "Uniform",
    "cur",
    "error_curve",
    "interpolation_matrix",
    "interpolative",
    "pivoted_qr",
    "projection_error",
    "skeleton_indices",
]
