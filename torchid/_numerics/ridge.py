"""Kernel ridge regression, with every row's prediction from the other rows at no further cost."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from .products import inner_products, multiply

# Eigenvalues this far below the largest are rounding, and no ridge lets them count.
_NEGLIGIBLE = 1e-7


@dataclass(frozen=True)
class KernelRidge:
    """The kernel is V diag(values) Vᵀ, where ``vectors`` (n, m) is V."""

    vectors: Tensor
    values: Tensor
    turn: Tensor | None = None  # (features, m): takes a row's features to its row of V.

    @classmethod
    def of_kernel(cls, kernel: Tensor) -> "KernelRidge":
        values, vectors = torch.linalg.eigh(kernel.cpu())
        return cls(vectors.to(kernel.device), values.clamp_min(0).to(kernel.device))

    @classmethod
    def of_features(cls, features: Tensor) -> "KernelRidge":
        """The kernel is their inner products. Only an m × m matrix goes to the host."""
        columns = features.T.contiguous()[None]
        values, turn = torch.linalg.eigh(inner_products(columns, columns)[0].cpu().double())
        kept = values > _NEGLIGIBLE * values[-1]
        turn = (turn[:, kept] / values[kept].sqrt()).to(features.dtype).to(features.device)
        values = values[kept].to(features.dtype).to(features.device)
        return cls(_times(features, turn), values, turn)

    def left_out(self, targets: Tensor, ridge: float) -> Tensor:
        """(n, d): each row's prediction by a fit to all the others."""
        return targets - self._errors(targets, _times(self.vectors.T, targets), ridge)

    def best(self, targets: Tensor, ridges: Iterable[float]) -> tuple[float, float]:
        """The least leave-one-out squared error, and the ridge that gives it."""
        turned = _times(self.vectors.T, targets)
        return min((float(self._errors(targets, turned, r).square().sum()), r) for r in ridges)

    def weights(self, targets: Tensor, ridge: float) -> Tensor:
        """(features, d), which predict a new row from its features."""
        assert self.turn is not None
        return _times(self.turn * self._kept(ridge), _times(self.vectors.T, targets))

    def leverages(self, ridge: float) -> Tensor:
        return self.vectors.square() @ self._kept(ridge)

    def _kept(self, ridge: float) -> Tensor:
        return self.values / (self.values + ridge)

    def _errors(self, targets: Tensor, turned: Tensor, ridge: float) -> Tensor:
        fitted = _times(self.vectors, self._kept(ridge)[:, None] * turned)
        return (targets - fitted) / (1 - self.leverages(ridge))[:, None]


def _times(left: Tensor, right: Tensor) -> Tensor:
    return multiply(left[None], right[None])[0]
