"""Every row's squared residual in a batch (B, n, d), kept up to date one pivot at a time.

Both ways fill ``factor`` (B, k, n), whose row t has each row's coefficient on the t-th direction.
"""

import torch
from torch import Tensor

from .precision import squared_magnitudes, squared_norms
from .products import plain_inner_products
from .rows import gather_rows

# A residual this many roundings of its row's length is noise, not a direction.
_SPENT_ROUNDINGS = 8
# A downdated squared norm ranks rows while it is this many roundings of the original.
_RESOLVED_ROUNDINGS = 1e4
# A product with all rows at once is about this many times as quick as one for each.
_ROWS_A_PIVOT = 10


class ExplicitResiduals:
    """Modified Gram–Schmidt on a copy of the rows. It is as accurate as they are."""

    def __init__(self, X: Tensor, norms: Tensor, rank: int) -> None:
        limits = torch.finfo(norms.dtype)
        self.rows = X.clone(memory_format=torch.contiguous_format)
        self.lengths = norms
        self.factor = X.new_empty(len(X), rank, X.shape[1])
        self.vectors = X.new_empty(len(X), rank, X.shape[2])
        self._noise = (_SPENT_ROUNDINGS * limits.eps) ** 2 * norms + limits.tiny / limits.eps

    def remove(self, step: int, pivot: Tensor) -> None:
        """``pivot`` is (B, 1). One that is spent gets a direction of zero."""
        length = self.lengths.gather(1, pivot)
        scale = torch.where(length > 0, length.rsqrt(), 0.0)
        unit = gather_rows(self.rows, pivot) * scale[:, :, None]
        coefficients = plain_inner_products(self.rows, unit)
        self.rows.addcmul_(coefficients, unit, value=-1)
        self.factor[:, step] = coefficients[:, :, 0]
        self.vectors[:, step] = unit[:, 0]
        self._noise.scatter_(1, pivot, torch.inf)
        lengths = squared_norms(self.rows)
        self.lengths = lengths * (lengths > self._noise)


class DowndatedResiduals:
    """Pivoted Cholesky of the rows' Gram matrix: several times as quick, with half the digits."""

    def __init__(self, X: Tensor, norms: Tensor, rank: int) -> None:
        batch, count, width = X.shape
        self.X = X.contiguous()
        self.lengths = norms.clone()
        self._steps = X.new_empty(rank, batch, count)
        self.factor = self._steps.transpose(0, 1)
        self._least = least_pivot(norms)
        self._offsets = torch.arange(batch, device=X.device)[:, None] * count
        self.pivot_lengths: list[Tensor] = []
        self._gram = None
        # A Gram matrix that is larger than X takes longer to write than X does to read.
        if count <= min(_ROWS_A_PIVOT * rank, width):
            self._gram = torch.bmm(self.X.conj(), self.X.mT).flatten(0, 1)

    def remove(self, step: int, pivot: Tensor) -> None:
        places = (pivot + self._offsets).view(-1)
        if self._gram is None:
            row = self.X.flatten(0, 1).index_select(0, places)[:, None].conj()
            column = torch.bmm(row, self.X.mT)
        else:
            column = self._gram.index_select(0, places)[:, None]
        if step:
            own = self._steps[:step].flatten(1).index_select(1, places).T[:, None].conj()
            column -= torch.bmm(own.contiguous(), self.factor[:, :step])
        length = self.lengths.gather(1, pivot)
        self.pivot_lengths.append(length)
        scale = torch.maximum(length, self._least).rsqrt_()
        column = torch.mul(column[:, 0], scale, out=self._steps[step])
        if column.is_complex():
            self.lengths -= squared_magnitudes(column)
        else:
            self.lengths.addcmul_(column, column, value=-1)


def least_pivot(norms: Tensor) -> Tensor:
    """(B, 1): a downdated pivot is taken to be this long at least, which keeps all else finite."""
    limits = torch.finfo(norms.dtype)
    return limits.eps * norms.amax(1, keepdim=True) + limits.tiny


def unresolved(norms: Tensor, indices: Tensor, lengths: Tensor) -> Tensor:
    """(B, k): whether rounding may have decided a pivot that had these downdated ``lengths``."""
    rivals = norms.scatter(1, indices, 0.0).amax(1, keepdim=True)
    scales = torch.maximum(norms.gather(1, indices), rivals)
    bars = _RESOLVED_ROUNDINGS * torch.finfo(scales.dtype).eps * scales
    return ~(lengths >= torch.maximum(bars, least_pivot(norms)))
