"""SciPy's nine functions, with its signatures and return values."""

import math
from numbers import Real
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import torch
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._results import InterpolativeDecomposition
from .._selectors.base import check_count
from . import _columns

Triple = tuple[np.ndarray, np.ndarray, np.ndarray]


def interp_decomp(A: Any, eps_or_k: float, rand: bool = True, rng: Any = None) -> tuple[Any, ...]:
    """``idx, proj`` for a rank (``eps_or_k ≥ 1``), or ``k, idx, proj`` for a precision.

    At precision ``eps``, no column of the residual is longer than ``eps`` times A's longest.
    An array is pivoted in blocks, or with ``rand=False`` one column at a time, as by pivoted
    QR. An operator is sketched through ``rmatvec``, with draws from ``default_rng(rng)``.
    """
    A = _as_matrix(A)
    columns, weights = _decompose(A, eps_or_k, rand, rng, A.shape[1])
    others = np.setdiff1d(np.arange(A.shape[1]), columns)
    idx, proj = np.concatenate([columns, others]), weights[:, others]
    return (len(columns), idx, proj) if eps_or_k < 1 else (idx, proj)


def reconstruct_matrix_from_id(B: Any, idx: Any, proj: Any) -> np.ndarray:
    """The approximation of A, from its skeleton ``B`` and its ID."""
    return np.atleast_2d(B) @ reconstruct_interp_matrix(idx, proj)


def reconstruct_interp_matrix(idx: Any, proj: Any) -> np.ndarray:
    """P, of shape (k, n), with ``A ≈ B @ P``."""
    proj = _as_array(proj)
    if proj.ndim != 2 or not np.array_equal(np.sort(idx), np.arange(sum(proj.shape))):
        raise ValueError(
            f"proj has shape {proj.shape} and idx has {len(idx)} entries. Pass a permutation "
            "of n columns and a (k, n − k) matrix, as interp_decomp returns them."
        )
    return np.hstack([np.eye(len(proj), dtype=proj.dtype), proj])[:, np.argsort(idx)]


def reconstruct_skel_matrix(A: Any, k: int, idx: Any) -> np.ndarray:
    """The skeleton ``A[:, idx[:k]]``. An operator is applied to k unit vectors."""
    if not isinstance(A, LinearOperator):
        return A[:, idx[:k]]
    dtype = _columns.working_dtype(A.dtype)
    return _columns.apply(A.matvec, _columns.unit_vectors(A.shape[1], idx[:k], dtype), dtype).T


def id_to_svd(B: Any, idx: Any, proj: Any) -> Triple:
    """``U, S, V`` with ``B @ P = U @ diag(S) @ V.conj().T``."""
    B, P = _as_array(B), reconstruct_interp_matrix(idx, proj)
    if B.ndim != 2 or B.shape[1] != len(P):
        raise ValueError(f"B has shape {B.shape}. Pass the skeleton, with {len(P)} columns.")
    skeleton, weights = (torch.from_numpy(np.array(M, np.result_type(B, P))) for M in (B, P))
    unused = torch.empty(0)
    U, S, Vh = InterpolativeDecomposition(unused, skeleton, weights, unused, None, -1).svd()
    return U.numpy(), S.numpy(), Vh.numpy().conj().T


def svd(A: Any, eps_or_k: float, rand: bool = True, rng: Any = None) -> Triple:
    """``U, S, V`` with ``A ≈ U @ diag(S) @ V.conj().T``. The arguments are `interp_decomp`'s."""
    A = _as_matrix(A)
    columns, _ = _decompose(A, eps_or_k, rand, rng, min(A.shape))
    basis = scipy.linalg.qr(reconstruct_skel_matrix(A, len(columns), columns), mode="economic")[0]
    # One step of subspace iteration from the skeleton brings the error close to the optimum.
    right = scipy.linalg.qr(_product(A, basis, adjoint=True), mode="economic")[0]
    U, S, Wh = scipy.linalg.svd(_product(A, right, adjoint=False), full_matrices=False)
    return U, S, right @ Wh.conj().T


def estimate_rank(A: Any, eps: float, rng: Any = None) -> int:
    """The rank at which `interp_decomp` reaches the precision ``eps``."""
    if not (isinstance(eps, Real) and 0 <= eps < 1):
        raise ValueError(f"eps must be a relative precision from 0 to below 1, got {eps!r}.")
    return int(interp_decomp(A, eps, rng=rng)[0])


def estimate_spectral_norm(A: Any, its: int = 20, rng: Any = None) -> float:
    """A lower bound on ‖A‖₂, from ``its`` steps of the power method."""
    check_count("its", its)
    A = aslinearoperator(_as_matrix(A))
    vector = _columns.gaussian(
        A.shape[1], _columns.working_dtype(A.dtype), np.random.default_rng(rng)
    )
    length = scipy.linalg.norm(vector)
    for product in [A.matvec, A.rmatvec] * its:
        vector = product(vector / length)
        length = scipy.linalg.norm(vector)
        if length == 0:
            break
    return float(length)


def estimate_spectral_norm_diff(A: Any, B: Any, its: int = 20, rng: Any = None) -> float:
    """`estimate_spectral_norm` of A − B, which is never formed."""
    A, B = (aslinearoperator(_as_matrix(M)) for M in (A, B))
    if A.shape != B.shape:
        raise ValueError(f"A has shape {A.shape} and B has {B.shape}. They must match.")
    difference = LinearOperator(
        A.shape,
        matvec=lambda x: A.matvec(x) - B.matvec(x),
        rmatvec=lambda x: A.rmatvec(x) - B.rmatvec(x),
        dtype=np.result_type(A.dtype, B.dtype),
    )
    return estimate_spectral_norm(difference, its, rng)


def _as_array(values: Any) -> np.ndarray:
    array = np.asarray(values)
    return array.astype(_columns.working_dtype(array.dtype), copy=False)


def _as_matrix(A: Any) -> Any:
    if scipy.sparse.issparse(A) or hasattr(A, "matvec"):
        return aslinearoperator(A)
    if not isinstance(A, np.ndarray):
        raise TypeError(f"A must be a NumPy array or a LinearOperator, got {type(A).__name__}.")
    if A.ndim != 2:
        raise ValueError(f"A must be a matrix, got shape {A.shape}.")
    return _as_array(A)


def _product(A: Any, block: np.ndarray, adjoint: bool) -> np.ndarray:
    if isinstance(A, LinearOperator):
        return _columns.apply(A.rmatvec if adjoint else A.matvec, block.T.copy(), block.dtype).T
    return (block.conj().T @ A).conj().T if adjoint else A @ block


def _decompose(
    A: Any, eps_or_k: float, rand: bool, rng: Any, most: int
) -> tuple[np.ndarray, np.ndarray]:
    if not (isinstance(eps_or_k, Real) and 0 <= eps_or_k < math.inf and int(eps_or_k) <= most):
        raise ValueError(
            f"eps_or_k must be a precision below 1 or a rank of at most {most} "
            f"for shape {A.shape}, got {eps_or_k!r}."
        )
    if isinstance(A, LinearOperator):
        return _columns.of_operator(A, float(eps_or_k), np.random.default_rng(rng))
    return _columns.of_array(A, float(eps_or_k), blockwise=rand)
