"""What the decompositions return."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ._numerics.derivatives import product
from ._numerics.narrowing import narrowed
from ._numerics.precision import without_autocast, working_dtype
from ._numerics.tangents import tangent
from ._numerics.tracing import needs_derivative, on_cpu
from ._torch_internals import register_result


def exact_product(*factors: Tensor) -> Tensor:
    """The factors' product in their dtype, whatever autocast or TF32 settings are in force."""
    first = factors[0]
    result = product(*[_flat(factor).to(working_dtype(first.dtype)) for factor in factors])
    return result.to(first.dtype).reshape(first.shape[:-2] + result.shape[-2:]).contiguous()


def _svd_with_zeros(matrices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Equal singular values make every derivative NaN, so zeros are first moved a little apart."""
    U, values, Vh = torch.linalg.svd(matrices.detach(), full_matrices=False)
    if not needs_derivative(matrices):
        return U, values, Vh
    eps = torch.finfo(values.dtype).eps
    size = values.shape[-1]
    is_zero = values <= eps * values[..., :1]
    least = torch.where(is_zero, values[..., :1], values).amin(-1, keepdim=True)
    steps = torch.arange(size, 0, -1, device=values.device) / size
    shifts = is_zero * steps * eps**0.5 * torch.where(least > 0, least, 1)
    apart = matrices + exact_product(U * shifts[..., None, :], Vh)
    U, values, Vh = torch.linalg.svd(apart, full_matrices=False)
    return U, (values - shifts).clamp_min(0), Vh


def _flat(matrices: Tensor) -> Tensor:
    return matrices[None].flatten(0, -3)


@dataclass(frozen=True, eq=False, repr=False)
class InterpolativeDecomposition:
    """``X ≈ interpolation @ skeleton``; for ``dim=-1``, ``skeleton @ interpolation``.

    Attributes:
        indices: (..., k) int64, distinct, in pivot order.
        skeleton: (..., k, d), rows of X. For columns, (..., n, k), or None if X came in batches.
        interpolation: (..., n, k), the identity on the skeleton. For columns, (..., k, d).
        error: (...), ‖X − reconstruct()‖_F / ‖X‖_F; 0 for a zero matrix.
        errors: (..., k), the least-squares error after each pivot, without gradient.
            None when the weights were fitted on a sketch: use ``torchid.error_curve``.
        dim: -2 if rows were selected, and -1 if columns were.
        mask: (..., k), False at the spare places of a member with too few real rows.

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
    mask: Tensor = None  # type: ignore[assignment]  # The default is for earlier releases' pickles.

    @property
    def rank(self) -> int:
        """The number of skeleton rows, k."""
        return self.indices.shape[-1]

    def reconstruct(self) -> Tensor:
        """The approximation of X, (..., n, d), whatever autocast or TF32 settings hold."""
        return exact_product(*self._factors)

    def svd(self) -> tuple[Tensor, Tensor, Tensor]:
        """The reduced SVD ``U, S, Vh`` of ``reconstruct()``, computed from the two factors."""
        like = self.interpolation
        left, right = (on_cpu(factor).to(working_dtype(like.dtype)) for factor in self._factors)
        if self.dim == -1:
            left, right = right.mH, left.mH
        # The interpolation matrix holds the identity, but for spare places. With coordinates of
        # their own for those, its QR is differentiable.
        count = left.shape[-2]
        is_spare = (left == 0).all(-2)
        basis, triangle = torch.linalg.qr(
            torch.cat([left, torch.diag_embed(is_spare).to(left)], -2)
        )
        inner, values, Vh = _svd_with_zeros(exact_product(triangle, right))
        U = exact_product(basis[..., :count, :], inner)
        if self.dim == -1:
            U, Vh = Vh.mH.resolve_conj(), U.mH.resolve_conj()
        values = narrowed(values[None], like.real.dtype)[0].to(like.device)
        return U.to(like.dtype).to(like.device), values, Vh.to(like.dtype).to(like.device)

    @property
    def _factors(self) -> tuple[Tensor, Tensor]:
        if self.skeleton is None:
            raise ValueError(
                "X came in batches, whose columns were not kept. "
                "A batch's approximation is batch[..., indices] @ interpolation."
            )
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
        mask: (..., k), False at the spare places of ``rows``.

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
    mask: Tensor = None  # type: ignore[assignment]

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


@dataclass(frozen=True, eq=False, repr=False)
class PivotedCholesky:
    """``A ≈ factor @ factor.mH``, which is positive semidefinite and exact at the pivots.

    Attributes:
        factor: (..., n, k). Its rows at ``indices`` are lower triangular.
        indices: (..., k) int64, distinct, in pivot order.
        error: (...), the trace of ``A − factor @ factor.mH`` over that of A.
        mask: (..., k), False where a member needed no further pivot, and its column is zero.

    Example:
        >>> import torch, torchid
        >>> torchid.pivoted_cholesky(torch.eye(4), 3).error
        tensor(0.2500)
    """

    factor: Tensor
    indices: Tensor
    error: Tensor
    mask: Tensor

    @property
    def rank(self) -> int:
        """The number of columns, k."""
        return self.indices.shape[-1]

    def __repr__(self) -> str:
        return f"PivotedCholesky(rank={self.rank}, error={self.error})"


@dataclass(frozen=True, eq=False, repr=False)
class Draw:
    """Rows that `draw_skeleton` drew.

    Attributes:
        indices: (..., k) int64, in the order drawn. A spare place repeats the first.
        mask: (..., k), False at spare places.
        log_prob: (...), of this ordered draw. It is differentiable in the scores and in X.
        logits: (..., steps, n), each step's log-odds over the temperature.

    Example:
        >>> import torch, torchid
        >>> X = torch.randn(2, 10, 4)
        >>> torchid.draw_skeleton(X, 3).gather(X).shape
        torch.Size([2, 3, 4])
    """

    indices: Tensor
    mask: Tensor
    log_prob: Tensor
    logits: Tensor

    def gather(self, values: Tensor) -> Tensor:
        """The drawn rows of ``values`` (..., n, e), as (..., k, e), with zeros at spare places.

        The rows are exact, and so is the gradient of ``values``. The scores get a straight-through
        gradient: that of each step's softmax over the rows.
        """
        *shape, steps, count = self.logits.shape
        if values.ndim < 2 or values.shape[-2] != count:
            raise ValueError(
                f"values must have shape (..., {count}, e), got {tuple(values.shape)}. "
                "For one number a row, pass values[..., None]."
            )
        values = values.expand(*shape, *values.shape[-2:])
        rows = values.gather(-2, self.indices[..., None].expand(*shape, -1, values.shape[-1]))
        if values.is_floating_point() and needs_derivative(self.logits):
            # Zero times padding's NaN would be NaN.
            finite = values.detach().nan_to_num(0, 0, 0).to(self.logits.dtype)
            with without_autocast(values.device):
                change = tangent(self.logits.softmax(-1)) @ finite
            spare = (0, 0, 0, self.indices.shape[-1] - steps)
            rows = rows + functional.pad(change, spare).to(rows.dtype)
        return rows.masked_fill(~self.mask[..., None], 0)

    def __repr__(self) -> str:
        return f"Draw(indices={self.indices}, log_prob={self.log_prob})"


register_result(Draw)
register_result(InterpolativeDecomposition, ("dim",))
register_result(CURDecomposition)
register_result(PivotedQR)
register_result(PivotedCholesky)
