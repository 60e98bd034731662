"""A matrix whose skeleton is taken, held whole or as two thin factors."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor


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

    def rows(self, indices: Tensor) -> Tensor:
        return self.values[indices]

    def columns(self, indices: Tensor) -> Tensor:
        return self.values[:, indices]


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

    def rows(self, indices: Tensor) -> Tensor:
        return self.Q[indices] @ self.R

    def columns(self, indices: Tensor) -> Tensor:
        return self.Q @ self.R[:, indices]


SourceMatrix = Dense | LowRank
