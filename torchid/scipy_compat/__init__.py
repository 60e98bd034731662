"""``scipy.linalg.interpolative`` on torchid's engine: change the import and nothing else.

As in SciPy, *columns* are selected: ``A[:, idx[:k]] @ proj ≈ A[:, idx[k:]]``.
"""

from ._functions import (
    estimate_rank,
    estimate_spectral_norm,
    estimate_spectral_norm_diff,
    id_to_svd,
    interp_decomp,
    reconstruct_interp_matrix,
    reconstruct_matrix_from_id,
    reconstruct_skel_matrix,
    svd,
)

__all__ = [
    "estimate_rank",
    "estimate_spectral_norm",
    "estimate_spectral_norm_diff",
    "id_to_svd",
    "interp_decomp",
    "reconstruct_interp_matrix",
    "reconstruct_matrix_from_id",
    "reconstruct_skel_matrix",
    "svd",
]
