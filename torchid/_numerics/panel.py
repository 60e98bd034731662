"""Host-side factorisations of a block of candidates, through their small Gram matrix."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import get_lapack_funcs
from torch import Tensor

from .rows import gather_rows
from .tangents import adjoint

# A Gram matrix squares the condition number: float32 resolves this much cancellation.
_MAX_AMPLIFICATION = 256.0
# Orthogonal rows of equal norm sit exactly on the filter's boundary.
FILTER_SLACK = 1e-3
_LARGE_BATCH = 64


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


def pivot_and_filter(gram: Tensor, tolerance: float, most: int) -> Tensor:
    """The greedy pivots (B, c), at most ``most``, that pass the filter in every member.

    Pivoted Cholesky of the Gram matrix is pivoted QR of the candidates. A pivot
    passes while what is left of the block is at least ``tolerance`` of the whole.
    """
    batch, size, _ = gram.shape
    if size == 1:
        return torch.zeros(batch, 1, dtype=torch.int64, device="cpu")
    if batch >= _LARGE_BATCH:
        pivot = _pivot_together
    else:
        pivot = _pivot_each
    if tolerance:
        level = tolerance * (1 - FILTER_SLACK)
    else:
        level = -1.0
    return torch.from_numpy(pivot(gram.numpy(), level, min(most, size)))


def _pivot_each(gram: np.ndarray, level: float, most: int) -> np.ndarray:
    # LAPACK works in place on the transposes, which are in Fortran order.
    factors = gram.copy()
    trace = np.einsum("bii->b", factors).real[:, None]
    # The unblocked routine wakes no BLAS threads, which would compete with torch's.
    (pivoted_cholesky,) = get_lapack_funcs(("pstf2",), (factors,))
    outputs = [pivoted_cholesky(factor.T, overwrite_a=True)[1:3] for factor in factors]
    order = np.array([pivots for pivots, _ in outputs], dtype=np.int64) - 1
    factored = np.arange(gram.shape[1]) < np.array([rank for _, rank in outputs])[:, None]
    lower = torch.from_numpy(factors).tril_().numpy()
    removed = np.einsum("bij,bij->bj", lower, lower.conj()).real * factored
    left = trace - np.cumsum(removed, axis=1) + removed
    passes = left >= level * trace
    return order[:, : min(most, passes.sum(1).min())]


def _pivot_together(gram: np.ndarray, level: float, most: int) -> np.ndarray:
    """A step for all members at once: in a large batch, calling LAPACK costs more than its work."""
    batch, size, _ = gram.shape
    members = np.arange(batch)
    lengths = np.einsum("bii->bi", gram).real.copy()
    trace = lengths.sum(1)
    noise = size * np.finfo(lengths.dtype).eps * lengths.max(1)
    columns = np.empty((most, batch, size), gram.dtype)
    order = np.empty((batch, most), np.int64)
    for step in range(most):
        if step and (lengths.clip(0).sum(1) < level * trace).any():
            return order[:, :step]
        order[:, step] = pivot = lengths.argmax(1)
        length = lengths[members, pivot]
        done = columns[:step]
        column = gram[members, pivot] - np.einsum(
            "jb,jbi->bi", done[:, members, pivot].conj(), done
        )
        columns[step] = column = column / np.sqrt(np.where(length > noise, length, np.inf))[:, None]
        lengths -= (column * column.conj()).real
        lengths[members, pivot] = -np.inf
    return order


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
    """The left inverse, whose product with ``lower`` is the identity up to rounding."""
    identity = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
    return torch.linalg.solve_triangular(lower, identity, upper=False, left=False)


def whitening_near_identity(gram: Tensor, iterations: int) -> Tensor:
    """As `whitening`, by products alone. Each iteration squares what is left of the error."""
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    halves = identity.new_ones(identity.shape).tril() - identity / 2
    transform = identity.expand(gram.shape)
    for _ in range(iterations):
        error = transform @ gram @ adjoint(transform).resolve_conj() - identity
        transform = transform - (error * halves) @ transform
    return transform
