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
    """Compute a column ID: ``A[:, idx[:k]] @ proj ≈ A[:, idx[k:]]``.

    At precision ``eps``, no column of the residual is longer than ``eps`` times A's longest.

    Args:
        A: (m, n), an array, a sparse matrix or a ``LinearOperator``.
        eps_or_k: A precision below 1, or a rank.
        rand: Whether an array is pivoted in blocks. Otherwise the pivots are SciPy's.
        rng: A seed or generator, for the draws that an operator needs.

    Returns:
        ``idx`` (n,) and ``proj`` (k, n − k). For a precision, ``k`` comes before them.

    Raises:
        ValueError: If the rank exceeds the matrix's size, or A holds NaN.

    Example:
        >>> import numpy as np
        >>> from torchid import scipy_compat as sli
        >>> A = np.array([[2.0, 1.0], [0.0, 0.0]])
        >>> sli.interp_decomp(A, 1e-9)
        (1, array([0, 1]), array([[0.5]]))
    """
    A = _as_matrix(A)
    columns, weights = _decompose(A, eps_or_k, rand, rng, A.shape[1])
    others = np.setdiff1d(np.arange(A.shape[1]), columns)
    idx = np.concatenate([columns, others])
    proj = weights[:, others]
    if eps_or_k < 1:
        return (len(columns), idx, proj)
    return (idx, proj)


def reconstruct_matrix_from_id(B: Any, idx: Any, proj: Any) -> np.ndarray:
    """Rebuild the approximation of A from its skeleton and its ID.

    Args:
        B: (m, k), the skeleton.
        idx: (n,), the permutation that `interp_decomp` returned.
        proj: (k, n − k), its coefficients.

    Returns:
        (m, n).

    Raises:
        ValueError: If the shapes do not belong to one decomposition.

    Example:
        >>> import numpy as np
        >>> from torchid import scipy_compat as sli
        >>> A = np.array([[2.0, 1.0], [0.0, 0.0]])
        >>> idx, proj = sli.interp_decomp(A, 1)
        >>> np.allclose(sli.reconstruct_matrix_from_id(A[:, idx[:1]], idx, proj), A)
        True
    """
    return np.atleast_2d(B) @ reconstruct_interp_matrix(idx, proj)


def reconstruct_interp_matrix(idx: Any, proj: Any) -> np.ndarray:
    """Build the interpolation matrix P, with ``A ≈ B @ P``.

    Args:
        idx: (n,), the permutation that `interp_decomp` returned.
        proj: (k, n − k), its coefficients.

    Returns:
        (k, n).

    Raises:
        ValueError: If the shapes do not belong to one decomposition.

    Example:
        >>> import numpy as np
        >>> from torchid import scipy_compat as sli
        >>> A = np.array([[2.0, 1.0], [0.0, 0.0]])
        >>> idx, proj = sli.interp_decomp(A, 1)
        >>> sli.reconstruct_interp_matrix(idx, proj)
        array([[1. , 0.5]])
    """
    proj = _as_array(proj)
    if proj.ndim != 2 or not np.array_equal(np.sort(idx), np.arange(sum(proj.shape))):
        raise ValueError(
            f"proj has shape {proj.shape} and idx has {len(idx)} entries. Pass a permutation "
            "of n columns and a (k, n − k) matrix, as interp_decomp returns them."
        )
    return np.hstack([np.eye(len(proj), dtype=proj.dtype), proj])[:, np.argsort(idx)]


def reconstruct_skel_matrix(A: Any, k: int, idx: Any) -> np.ndarray:
    """Take the skeleton ``A[:, idx[:k]]``. An operator is applied to k unit vectors.

    Args:
        A: (m, n), an array, a sparse matrix or a ``LinearOperator``.
        k: The rank.
        idx: (n,), the permutation that `interp_decomp` returned.

    Returns:
        (m, k).

    Example:
        >>> import numpy as np
        >>> from torchid import scipy_compat as sli
        >>> A = np.array([[2.0, 1.0], [0.0, 0.0]])
        >>> sli.reconstruct_skel_matrix(A, 1, [0, 1]).tolist()
        [[2.0], [0.0]]
    """
    if not isinstance(A, LinearOperator):
        return A[:, idx[:k]]
    dtype = _columns.working_dtype(A.dtype)
    return _columns.apply(A.matvec, _columns.unit_vectors(A.shape[1], idx[:k], dtype), dtype).T


def id_to_svd(B: Any, idx: Any, proj: Any) -> Triple:
    """Turn an ID into an SVD, with ``B @ P = U @ diag(S) @ V.conj().T``.

    Args:
        B: (m, k), the skeleton.
        idx: (n,), the permutation that `interp_decomp` returned.
        proj: (k, n − k), its coefficients.

    Returns:
        ``U`` (m, k), ``S`` (k,) and ``V`` (n, k).

    Raises:
        ValueError: If the shapes do not belong to one decomposition.

    Example:
        >>> import numpy as np
        >>> from torchid import scipy_compat as sli
        >>> A = np.array([[2.0, 1.0], [0.0, 0.0]])
        >>> idx, proj = sli.interp_decomp(A, 1)
        >>> sli.id_to_svd(A[:, idx[:1]], idx, proj)[1].round(3)
        array([2.236])
    """
    B = _as_array(B)
    P = reconstruct_interp_matrix(idx, proj)
    if B.ndim != 2 or B.shape[1] != len(P):
        raise ValueError(f"B has shape {B.shape}. Pass the skeleton, with {len(P)} columns.")
    skeleton, weights = (torch.from_numpy(np.array(M, np.result_type(B, P))) for M in (B, P))
    unused = torch.empty(0)
    U, S, Vh = InterpolativeDecomposition(unused, skeleton, weights, unused, None, -1).svd()
    return U.numpy(), S.numpy(), Vh.numpy().conj().T


def svd(A: Any, eps_or_k: float, rand: bool = True, rng: Any = None) -> Triple:
    """Compute a truncated SVD through an ID, with ``A ≈ U @ diag(S) @ V.conj().T``.

    Args:
        A: (m, n), an array, a sparse matrix or a ``LinearOperator``.
        eps_or_k: A precision below 1, or a rank.
        rand: Whether an array is pivoted in blocks. Otherwise the pivots are SciPy's.
        rng: A seed or generator, for the draws that an operator needs.

    Returns:
        ``U`` (m, k), ``S`` (k,) and ``V`` (n, k).

    Raises:
        ValueError: If the rank exceeds the matrix's size, or A holds NaN.

    Example:
        >>> import numpy as np
        >>> from torchid import scipy_compat as sli
        >>> A = np.array([[2.0, 1.0], [0.0, 0.0]])
        >>> sli.svd(A, 1)[1].round(3)
        array([2.236])
    """
    A = _as_matrix(A)
    columns, _ = _decompose(A, eps_or_k, rand, rng, min(A.shape))
    basis = scipy.linalg.qr(reconstruct_skel_matrix(A, len(columns), columns), mode="economic")[0]
    # One step of subspace iteration from the skeleton brings the error close to the optimum.
    right = scipy.linalg.qr(_product(A, basis, adjoint=True), mode="economic")[0]
    U, S, Wh = scipy.linalg.svd(_product(A, right, adjoint=False), full_matrices=False)
    return U, S, right @ Wh.conj().T


def estimate_rank(A: Any, eps: float, rng: Any = None) -> int:
    """Find the rank at which `interp_decomp` reaches a precision.

    Args:
        A: (m, n), an array, a sparse matrix or a ``LinearOperator``.
        eps: The relative precision, below 1.
        rng: A seed or generator, for the draws that an operator needs.

    Returns:
        The rank.

    Raises:
        ValueError: If ``eps`` is not between 0 and 1.

    Example:
        >>> import numpy as np
        >>> from torchid import scipy_compat as sli
        >>> A = np.array([[2.0, 1.0], [0.0, 0.0]])
        >>> sli.estimate_rank(A, 1e-9)
        1
    """
    if not (isinstance(eps, Real) and 0 <= eps < 1):
        raise ValueError(f"eps must be a relative precision from 0 to below 1, got {eps!r}.")
    return int(interp_decomp(A, eps, rng=rng)[0])


def estimate_spectral_norm(A: Any, its: int = 20, rng: Any = None) -> float:
    """Estimate ‖A‖₂ by the power method.

    Args:
        A: (m, n), an array, a sparse matrix or a ``LinearOperator``.
        its: How many steps the power method takes.
        rng: A seed or generator, for the starting vector.

    Returns:
        A lower bound on the norm.

    Raises:
        ValueError: If ``its`` is below 1.

    Example:
        >>> import numpy as np
        >>> from torchid import scipy_compat as sli
        >>> A = np.array([[2.0, 1.0], [0.0, 0.0]])
        >>> round(sli.estimate_spectral_norm(A), 3)
        2.236
    """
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
    """Estimate ‖A − B‖₂, without forming the difference.

    Args:
        A: (m, n), an array, a sparse matrix or a ``LinearOperator``.
        B: Another matrix of the same shape.
        its: How many steps the power method takes.
        rng: A seed or generator, for the starting vector.

    Returns:
        A lower bound on the norm.

    Raises:
        ValueError: If the shapes differ.

    Example:
        >>> import numpy as np
        >>> from torchid import scipy_compat as sli
        >>> A = np.array([[2.0, 1.0], [0.0, 0.0]])
        >>> sli.estimate_spectral_norm_diff(A, A)
        0.0
    """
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
    if adjoint:
        return (block.conj().T @ A).conj().T
    return A @ block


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
