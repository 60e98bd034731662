"""What the decompositions return."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ._numerics.derivatives import product
from ._numerics.precision import working_dtype
from ._numerics.tracing import on_cpu
from ._torch_internals import register_result


def exact_product(*factors: Tensor) -> Tensor:
    """The factors' product in their dtype, whatever autocast or TF32 settings are in force."""
    first = factors[0]
    result = product(*[_flat(factor).to(working_dtype(first.dtype)) for factor in factors])
    return result.to(first.dtype).reshape(first.shape[:-2] + result.shape[-2:]).contiguous()


def _flat(matrices: Tensor) -> Tensor:
    return matrices[None].flatten(0, -3)


@dataclass(frozen=True, eq=False, repr=False)
class InterpolativeDecomposition:
    """``X ≈ interpolation @ skeleton``; for ``dim=-1``, ``skeleton @ interpolation``.

    Attributes:
        indices: (..., k) int64, distinct, in pivot order.
        skeleton: (..., k, d), rows of X. For columns, (..., n, k).
        interpolation: (..., n, k), the identity on the skeleton. For columns, (..., k, d).
        error: (...), ‖X − reconstruct()‖_F / ‖X‖_F; 0 for a zero matrix.
        errors: (..., k), the least-squares error after each pivot, without gradient.
            None when the weights were fitted on a sketch: use ``torchid.error_curve``.
        dim: -2 if rows were selected, and -1 if columns were.

    Example:
        >>> import torch, torchid
        >>> result = torchid.interpolative(torch.randn(50, 8), 3)
        >>> result.rank, result.reconstruct().shape
        (3, torch.Size([50, 8]))
    """

    indices: Tensor
    skeleton: Tensor
    interpolation: Tensor
    error: Tensor
    errors: Tensor | None
    dim: int

    @property
    def rank(self) -> int:
        """The number of skeleton rows, k."""
        return self.indices.shape[-1]

    def reconstruct(self) -> Tensor:
        """The approximation of X, (..., n, d), whatever autocast or TF32 settings hold."""
        return exact_product(*self._factors)

    def svd(self) -> tuple[Tensor, Tensor, Tensor]:
        """The reduced SVD ``U, S, Vh`` of ``reconstruct()``, computed from the two factors."""
        like = self.skeleton
        left, right = (on_cpu(factor).to(working_dtype(like.dtype)) for factor in self._factors)
        # The interpolation matrix holds the identity, so its QR is always differentiable.
        if self.dim == -1:
            left, right = right.mH, left.mH
        basis, triangle = torch.linalg.qr(left)
        inner, values, Vh = torch.linalg.svd(exact_product(triangle, right), full_matrices=False)
        U = exact_product(basis, inner)
        if self.dim == -1:
            U, Vh = Vh.mH.resolve_conj(), U.mH.resolve_conj()
        values = values.to(like.dtype.to_real()).to(like.device)
        return U.to(like.dtype).to(like.device), values, Vh.to(like.dtype).to(like.device)

    @property
    def _factors(self) -> tuple[Tensor, Tensor]:
        if self.dim == -1:
            return self.skeleton, self.interpolation
        return self.interpolation, self.skeleton

    def __repr__(self) -> str:
        return f"InterpolativeDecomposition(rank={self.rank}, dim={self.dim}, error={self.error})"


@dataclass(frozen=True, eq=False)
class CURDecomposition:
    """``X ≈ C @ U @ R``, from some of X's own columns and rows.

    Attributes:
        C: (..., n, k), the columns ``X[:, columns]``.
        U: (..., k, k), the core.
        R: (..., k, d), the rows ``X[rows]``.
        rows: (..., k) int64, in pivot order.
        columns: (..., k) int64, in pivot order.

    Example:
        >>> import torch, torchid
        >>> torchid.cur(torch.randn(50, 8), 3).U.shape
        torch.Size([3, 3])
    """

    C: Tensor
    U: Tensor
    R: Tensor
    rows: Tensor
    columns: Tensor

    @property
    def rank(self) -> int:
        """The number of rows, and of columns, k."""
        return self.rows.shape[-1]

    def reconstruct(self) -> Tensor:
        """The approximation of X, (..., n, d)."""
        return exact_product(self.C, self.U, self.R)


class PivotedQR(NamedTuple):
    """``X[:, permutation] ≈ Q @ R``, as from ``scipy.linalg.qr(X, pivoting=True)``.

    Attributes:
        Q: (..., n, k), with orthonormal columns.
        R: (..., k, d), upper trapezoidal.
        permutation: (..., d) int64. Its first k entries are the pivots.

    Example:
        >>> import torch, torchid
        >>> torchid.pivoted_qr(torch.randn(50, 8), 3).R.shape
        torch.Size([3, 8])
    """

    Q: Tensor
    R: Tensor
    permutation: Tensor


register_result(InterpolativeDecomposition, ("dim",))
register_result(CURDecomposition)
register_result(PivotedQR)
