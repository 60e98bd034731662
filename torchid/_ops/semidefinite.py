"""The matrix that `pivoted_cholesky` factors: a tensor, or a kernel on points. Both are checked."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._numerics.memory import to_host
from .._numerics.precision import result_dtype, working_dtype
from .._numerics.tangents import rows_at
from .._storage.arrays import as_tensor

Kernel = Callable[[Tensor, Tensor], Any]
_SAMPLE = 24
_POINTS_A_CALL = 4096
_DIAGONAL_BLOCK = 64


class CheckedMatrix(ABC):
    """``source`` is (B, n, ...). A small sample is read first, so that plain faults show early."""

    name: str

    def __init__(self, source: Tensor) -> None:
        self.source = source
        self.batch, self.count = source.shape[:2]
        size = min(self.count, _SAMPLE)
        spread = torch.arange(size, device=source.device) * (self.count // size)
        self._sampled = spread.expand(self.batch, -1)
        self.sample = self._block(self._sampled)
        self.stored_dtype = result_dtype(self.sample.dtype)
        self.dtype = working_dtype(self.stored_dtype)
        # Pivoting amplifies the entries' rounding, so only a far larger fault is plain.
        self._plain = torch.finfo(self.stored_dtype).eps ** 0.25
        with torch.no_grad():
            self.diagonal = self.read_diagonal()
            self._check_finite(self.diagonal)
            diagonal = to_host(self.diagonal)
            self._tolerance = self._plain * diagonal.abs().amax(1, keepdim=True)
            sample = to_host(self._checked(self.sample))
            self.check_residuals(diagonal, torch.zeros_like(diagonal))
            half = (sample.shape[1] + 1) // 2
            alone = to_host(self.block(self._sampled[:, :half]))
            misfits = (alone - sample[:, :half, :half]).abs().flatten(1)
            self.check_residuals(torch.linalg.eigvalsh(sample), misfits)

    @abstractmethod
    def _block(self, indices: Tensor) -> Tensor: ...

    @abstractmethod
    def _rows(self, indices: Tensor, span: slice) -> Tensor: ...

    @abstractmethod
    def _diagonal(self) -> Tensor: ...

    def read_diagonal(self) -> Tensor:
        return self._diagonal().to(self.dtype).real.contiguous()

    def block(self, indices: Tensor) -> Tensor:
        return self._checked(self._block(indices))

    def rows(self, indices: Tensor, span: slice) -> Tensor:
        return self._rows(indices, span).to(self.dtype).resolve_conj()

    def check_residuals(self, residuals: Tensor, misfits: Tensor) -> None:
        self._check_finite(residuals)
        if (residuals < -self._tolerance).any():
            raise ValueError(
                f"{self.name} is not positive semidefinite: it gives {float(residuals.min()):.3g} "
                "where a variance must be 0 or more. Pass similarities, such as a Gaussian "
                "kernel's, and not distances. If rounding is the cause, compute it in float64."
            )
        if (misfits > self._tolerance).any():
            raise ValueError(
                f"{self.name} gives an entry two values, {float(misfits.max()):.3g} apart. It must "
                "depend on its two points alone, so fix a bandwidth beforehand. If rounding is "
                "the cause, centre the points or use float64."
            )

    def _checked(self, block: Tensor) -> Tensor:
        block = block.to(self.dtype)
        values = to_host(block)
        self._check_finite(values)
        if ((values - values.mH).abs().flatten(1) > self._tolerance).any():
            raise ValueError(
                f"{self.name} is not symmetric, and so not positive semidefinite. "
                "Fill both triangles, or use torchid.interpolative for a general matrix."
            )
        return block

    def _check_finite(self, values: Tensor) -> None:
        if not values.cpu().isfinite().all():
            raise ValueError(
                f"{self.name} has NaN or infinity. Check the input for them, and clamp a squared "
                "distance at 0 before its square root is taken."
            )


class DenseMatrix(CheckedMatrix):
    name = "A"

    def _block(self, indices: Tensor) -> Tensor:
        members = torch.arange(self.batch, device=indices.device)[:, None, None]
        return self.source[members, indices[:, :, None], indices[:, None]]

    def _rows(self, indices: Tensor, span: slice) -> Tensor:
        return rows_at(self.source[:, :, span], indices)

    def _diagonal(self) -> Tensor:
        return self.source.diagonal(dim1=1, dim2=2)


class KernelMatrix(CheckedMatrix):
    """The kernel gets its points in the caller's batch ``shape``, which its parameters may have."""

    name = "The kernel's matrix"

    def __init__(self, points: Tensor, kernel: Kernel, shape: tuple[int, ...]) -> None:
        self.kernel = kernel
        self.shape = shape
        super().__init__(points)

    def _block(self, indices: Tensor) -> Tensor:
        points = rows_at(self.source, indices)
        return self._between(points, points)

    def _rows(self, indices: Tensor, span: slice) -> Tensor:
        return self._between(rows_at(self.source, indices), self.source[:, span])

    def _diagonal(self) -> Tensor:
        if self._takes_batches:
            parts = self.source.split(math.ceil(_POINTS_A_CALL / self.batch), 1)
            return torch.cat([self._with_themselves(points) for points in parts], 1)
        blocks = (self._between(points, points) for points in self.source.split(_DIAGONAL_BLOCK, 1))
        return torch.cat([block.diagonal(dim1=1, dim2=2).clone() for block in blocks], 1)

    @cached_property
    def _takes_batches(self) -> bool:
        """Many kernels are written for two matrices, and fail in any way on a further dimension."""
        try:
            with warnings.catch_warnings(action="ignore"):
                found = self._with_themselves(rows_at(self.source, self._sampled))
        except Exception:
            return False
        expected = to_host(self.sample.diagonal(dim1=1, dim2=2))
        return bool(((to_host(found) - expected).abs() <= self._plain * expected.abs()).all())

    def _with_themselves(self, points: Tensor) -> Tensor:
        """(B, m): each point is a matrix of one row, in a new first dimension."""
        single = points.transpose(0, 1).reshape(points.shape[1], *self.shape, 1, points.shape[2])
        return self._call(single, single).reshape(points.shape[1], self.batch).T

    def _between(self, P: Tensor, Q: Tensor) -> Tensor:
        block = self._call(*(each.reshape(*self.shape, *each.shape[1:]) for each in (P, Q)))
        return block.reshape(self.batch, P.shape[1], Q.shape[1])

    def _call(self, P: Tensor, Q: Tensor) -> Tensor:
        block = self.kernel(P, Q)
        if hasattr(block, "to_dense"):  # GPyTorch's kernels return a lazy matrix.
            block = block.to_dense()
        block = as_tensor(block, "The kernel's result")
        expected = (*P.shape[:-1], Q.shape[-2])
        if block.shape != expected:
            raise ValueError(
                f"kernel(P, Q) must have shape {expected} for P of {tuple(P.shape)} and Q of "
                f"{tuple(Q.shape)}, got {tuple(block.shape)}. If the kernel has a batch shape of "
                "its own, expand the points to it."
            )
        return block.to(P.device)
