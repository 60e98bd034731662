"""The public names, which the package loads on first use."""

from ._ops.cholesky import pivoted_cholesky
from ._ops.decomposition import (
    error_curve,
    interpolation_matrix,
    interpolative,
    projection_error,
    skeleton_indices,
)
from ._ops.derived import cur, pivoted_qr
from ._ops.drawing import draw_skeleton
from ._ops.fitting import OSID
from ._results import CURDecomposition, Draw, InterpolativeDecomposition, PivotedCholesky, PivotedQR
from ._selectors.accelerated import ARP
from ._selectors.blockwise import BGP, BRP, CPQR, RBGP, RBRP, SRP
from ._selectors.dpp import DPP
from ._selectors.gain import Gain
from ._selectors.sampling import Leverage, SqNorm, Uniform
from ._selectors.sketchy import SkCPQR, SkLUPP
from ._storage.matrix import StoredMatrix

__all__ = [
    "ARP",
    "BGP",
    "BRP",
    "CPQR",
    "DPP",
    "OSID",
    "RBGP",
    "RBRP",
    "SRP",
    "CURDecomposition",
    "Draw",
    "Gain",
    "InterpolativeDecomposition",
    "Leverage",
    "PivotedCholesky",
    "PivotedQR",
    "SkCPQR",
    "SkLUPP",
    "SqNorm",
    "StoredMatrix",
    "Uniform",
    "cur",
    "draw_skeleton",
    "error_curve",
    "interpolation_matrix",
    "interpolative",
    "pivoted_cholesky",
    "pivoted_qr",
    "projection_error",
    "skeleton_indices",
]
