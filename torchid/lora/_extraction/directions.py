"""A matrix's leading singular directions, from an oversampled skeleton."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._numerics.precision import full_precision, squared_norms
from ..._numerics.products import inner_products, multiply
from ..._ops.decomposition import skeleton_indices
from ..._selectors import Selector
from .._matrices import LowRank, SourceMatrix, product_svd

_OVERSAMPLING, _LEAST_SKELETON = 4, 32


@dataclass(frozen=True)
class Directions:
    """M ≈ U diag(values) Vh, on the host. ``total`` is M's squared norm."""

    U: Tensor
    values: Tensor
    Vh: Tensor
    total: float
    rows: Tensor | None = None

    @property
    def errors(self) -> Tensor:
        """The relative error at each rank from 1."""
        return (1 - self.values.double().square().cumsum(0) / self.total).clamp_min(0).sqrt()


def leading_directions(
    matrix: SourceMatrix,
    rank: int,
    method: str | Selector = "rbrp",
    generator: torch.Generator | None = None,
    skeleton: int | None = None,
) -> Directions:
    """At most ``rank`` of them. ``skeleton`` is how many rows to start from."""
    if isinstance(matrix, LowRank):
        U, values, Vh = product_svd(matrix.Q, matrix.R)
        return Directions(U[:, :rank], values[:rank], Vh[:rank], _squared_norm(values[None]))
    M = matrix.values
    width = min(skeleton or max(_OVERSAMPLING * rank, _LEAST_SKELETON), *M.shape)
    rows = skeleton_indices(M, width, method=method, generator=generator)
    with full_precision(M.device):
        # The skeleton's span leans towards its own rows; a step through all of M corrects that.
        Q = _orthonormal(M[rows].T)
        P = _orthonormal(inner_products(M[None], Q.T[None])[0])
        U, values, Vh = product_svd(P, multiply(P.T[None], M[None])[0])
    return Directions(U[:, :rank], values[:rank], Vh[:rank], _squared_norm(M), rows[:rank].cpu())


def _orthonormal(columns: Tensor) -> Tensor:
    return torch.linalg.qr(columns.cpu()).Q.to(columns.device)


def _squared_norm(matrix: Tensor) -> float:
    return float(squared_norms(matrix).cpu().double().sum())
