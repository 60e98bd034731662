"""Host-side factorisations of a block of candidates, through their small Gram matrix."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import get_lapack_funcs
from torch import Tensor

from .rows import gather_rows

# A Gram matrix squares the condition number: float32 resolves this much cancellation.
_MAX_AMPLIFICATION = 256.0
# Orthogonal rows of equal norm sit exactly on the filter's boundary.
_FILTER_SLACK = 1e-3


@dataclass(frozen=True)
class Panel:
    """Candidate rows, less their components in the basis.

    A *spent* candidate lies in the basis's span up to rounding. Its row and
    column of ``gram`` are zero.
    """

    indices: Tensor  # (B, b)
    residuals: Tensor  # (B, b, d)
    gram: Tensor  # (B, b, b), on the host in double precision

    def reorder(self, order: Tensor) -> "Panel":
        """The candidates at the positions ``order`` (B, c), a host tensor."""
        on_device = order.to(self.indices.device)
        columns = order[:, None].expand(-1, order.shape[1], -1)
        return Panel(
            self.indices.gather(1, on_device),
            gather_rows(self.residuals, on_device),
            gather_rows(self.gram, order).gather(2, columns),
        )


def pivot_and_filter(gram: Tensor, tolerance: float) -> tuple[Tensor, int]:
    """Greedy pivot order (B, b), and how many pivots pass the filter in every member.

    Pivoted Cholesky of the Gram matrix is pivoted QR of the candidates. A pivot
    passes while what is left of the block is at least ``tolerance`` of the whole.
    """
    batch, size, _ = gram.shape
    if size == 1:
        return torch.zeros(batch, 1, dtype=torch.int64, device="cpu"), 1
    # LAPACK works in place on the transposes, which are in Fortran order.
    factors = gram.numpy().copy()
    trace = np.einsum("bii->b", factors).real[:, None]
    # The unblocked routine wakes no BLAS threads, which would compete with torch's.
    (pivoted_cholesky,) = get_lapack_funcs(("pstf2",), (factors,))
    outputs = [pivoted_cholesky(factor.T, overwrite_a=True)[1:3] for factor in factors]
    order = np.array([pivots for pivots, _ in outputs], dtype=np.int64) - 1
    factored = np.arange(size) < np.array([rank for _, rank in outputs])[:, None]
    lower = torch.from_numpy(factors).tril_().numpy()
    removed = np.einsum("bij,bij->bj", lower, lower.conj()).real * factored
    left = trace - np.cumsum(removed, axis=1) + removed
    passes = left >= tolerance * (1 - _FILTER_SLACK) * trace
    return torch.from_numpy(order), size if tolerance == 0 else int(passes.sum(1).min())


def whitening(gram: Tensor) -> Tensor:
    """Lower-triangular T (B, c, c) that makes the first c candidates orthonormal.

    c is as large as can be done accurately in every member, and at least 1.
    T's rows for spent candidates are zero.
    """
    squared_lengths = gram.diagonal(dim1=1, dim2=2).real
    spent = squared_lengths == 0
    regular = gram + torch.diag_embed(spent)
    factor, failed_at = torch.linalg.cholesky_ex(regular)
    while failed_at.any():
        size = int(failed_at[failed_at > 0].min()) - 1
        factor, failed_at = torch.linalg.cholesky_ex(regular[:, :size, :size])
    size = factor.shape[-1]
    inverse = invert_lower(factor)
    amplification = (inverse.abs().square() * squared_lengths[:, None, :size]).sum(-1).amax(0)
    size = int((amplification <= _MAX_AMPLIFICATION**2).cumprod(0).sum())
    return inverse[:, :size, :size] * ~spent[:, :size, None]


def invert_lower(lower: Tensor) -> Tensor:
    identity = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
    return torch.linalg.solve_triangular(lower, identity, upper=False)
