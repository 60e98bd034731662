"""A matrix's leading singular directions, from an oversampled skeleton."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._numerics.precision import full_precision, squared_norms
from ..._numerics.products import inner_products
from ..._ops.decomposition import skeleton_indices
from ..._selectors import Selector
from ..._selectors.blockwise import RBRP
from .._layers.matrices import LowRank, SourceMatrix, product_svd
from .._layers.modes.base import orthonormal

_OVERSAMPLING = 4
_LEAST_SKELETON = 32
_LARGE = 1 << 23
_SPARE = 8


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
) -> Directions:
    """At most ``rank`` of them."""
    if isinstance(matrix, LowRank):
        U, values, Vh = product_svd(matrix.Q, matrix.R)
        return Directions(U[:, :rank], values[:rank], Vh[:rank], _squared_norm(values[None]))
    M = matrix.values
    width = min(max(_OVERSAMPLING * rank, _LEAST_SKELETON), *M.shape)
    is_large = M.numel() > _LARGE
    if is_large and method == "rbrp":
        # One block with candidates to spare, since each further block costs a pass over M.
        method = RBRP(block_size=2 * width)
    rows = skeleton_indices(M, width, method=method, generator=generator)
    with full_precision(M.device):
        spanning = M[rows]
        steps = 1
        if is_large and width > (narrow := rank + max(rank // 4, _SPARE)):
            # Two narrow steps then cost less than a wide one, and come closer.
            gram = inner_products(spanning[None], spanning[None])[0].cpu().double()
            leading = torch.linalg.eigh(gram).eigenvectors[:, -narrow:].T
            spanning = leading.to(M.dtype).to(M.device) @ spanning
            steps = 2
        # The skeleton's span leans towards its own rows. A step through all of M corrects that.
        for _ in range(steps):
            P = orthonormal(_times(M, orthonormal(spanning.T)))
            spanning = _times(M.T, P).T
        U, values, Vh = product_svd(P, spanning)
    return Directions(U[:, :rank], values[:rank], Vh[:rank], _squared_norm(M), rows[:rank].cpu())


def _times(matrix: Tensor, columns: Tensor) -> Tensor:
    return inner_products(matrix[None], columns.T.contiguous()[None])[0]


def _squared_norm(matrix: Tensor) -> float:
    return float(squared_norms(matrix).cpu().double().sum())
