"""A matrix whose skeleton is taken, held whole or as two thin factors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..._numerics.precision import working_dtype


@dataclass(frozen=True)
class Dense:
    values: Tensor

    @property
    def for_rows(self) -> Tensor:
        """A matrix whose rows have the same lengths and angles, and so the same skeletons."""
        return self.values

    @property
    def for_columns(self) -> Tensor:
        return self.values

    def rows(self, indices: Tensor | slice) -> Tensor:
        return self.values[indices]

    def columns(self, indices: Tensor) -> Tensor:
        return self.values[:, indices]

    def mapped(self, linear: Callable[[Tensor], Tensor]) -> "Dense":
        """With a linear map applied to each row."""
        return Dense(linear(self.values))

    def add_to(self, target: Tensor, scale: float) -> None:
        target.add_(self.values, alpha=scale)


@dataclass(frozen=True)
class LowRank:
    """Q R, where Q has orthonormal columns. The product is never formed."""

    Q: Tensor
    R: Tensor

    @cached_property
    def for_rows(self) -> Tensor:
        return self.Q @ torch.linalg.qr(self.R.T, mode="r").R.T

    @property
    def for_columns(self) -> Tensor:
        return self.R

    def rows(self, indices: Tensor | slice) -> Tensor:
        return self.Q[indices] @ self.R

    def columns(self, indices: Tensor) -> Tensor:
        return self.Q @ self.R[:, indices]

    def mapped(self, linear: Callable[[Tensor], Tensor]) -> "LowRank":
        return LowRank(self.Q, linear(self.R))

    def add_to(self, target: Tensor, scale: float) -> None:
        target.addmm_(self.Q, self.R, alpha=scale)


SourceMatrix = Dense | LowRank


def product_svd(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The thin SVD of ``left @ right``, on the host, without forming the product."""
    dtype = working_dtype(left.dtype)
    P, left_triangle = torch.linalg.qr(left.cpu().to(dtype))
    Q, right_triangle = torch.linalg.qr(right.cpu().to(dtype).mH)
    U, values, Vh = torch.linalg.svd(left_triangle @ right_triangle.mH, full_matrices=False)
    return P @ U, values, Vh @ Q.mH


def balanced(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """The same product, with its scale split evenly. Uneven factors train unstably."""
    U, values, Vh = product_svd(left, right)
    return U * values.sqrt(), values.sqrt()[:, None] * Vh
