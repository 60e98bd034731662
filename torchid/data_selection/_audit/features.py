"""A Gaussian kernel's features on a skeleton of the rows, which RBRP picks in feature space."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._numerics.panel import invert_lower, pivot_and_filter
from ..._numerics.precision import squared_norms
from ..._numerics.products import inner_products
from ..._numerics.randomness import clocks_from
from ..._selection.geometry import kernel, median_squared_distance, squared_distances

SKELETON = 1024
_ALL_UP_TO = 2048
_BLOCK = 128
_MIXER = 0x2545F4914F6CDD1D
_DRAWS = 1 << 24
# Keeps the skeleton's kernel definite in float32, and is far below any ridge.
_JITTER = 1e-3


@dataclass(frozen=True)
class KernelFeatures:
    """The kernel between two points is about the inner product of their features."""

    skeleton: Tensor
    whitening: Tensor  # The inverse of the Cholesky factor of the skeleton's own kernel.
    bandwidth: float

    @classmethod
    def of(cls, points: Tensor, keys: Tensor) -> tuple["KernelFeatures", Tensor]:
        """Also returns the points' own features. This is a blockwise pivoted Cholesky.

        A row's draw follows from its key, so an edit to other rows leaves most pivots as they were.
        """
        draws = draws_of(keys)
        clocks = clocks_from(draws)
        bandwidth = median_squared_distance(points[draws.argsort()[:512].to(points.device)])
        most = len(points) if len(points) <= _ALL_UP_TO else SKELETON
        features = points.new_zeros(len(points), most)
        chosen = torch.arange(0)
        left = torch.ones(len(points))
        factor = torch.zeros(most, most, dtype=torch.float64)
        while (done := len(chosen)) < most and float(left.max()) > _JITTER:
            block = (left / clocks).topk(min(_BLOCK, int((left > _JITTER).sum()))).indices
            rows = points[block]
            known = features[block, :done]
            gram = kernel(squared_distances(rows, rows), bandwidth) - known @ known.T
            gram = gram.cpu().double() + _JITTER * torch.eye(len(block))
            kept = pivot_and_filter(gram[None], 1 / len(block), most - done)[0]
            lower = torch.linalg.cholesky(gram[kept][:, kept])
            rows = rows[kept]
            known = known[kept]
            columns = kernel(squared_distances(points, rows), bandwidth)
            if done:
                columns -= _times_transposed(features[:, :done], known)
            new = _times_transposed(columns, invert_lower(lower).float().to(points.device))
            span = slice(done, done + len(kept))
            features[:, span] = new
            factor[span, :done] = known.cpu()
            factor[span, span] = lower
            chosen = torch.cat([chosen, block[kept]])
            left = (left - squared_norms(new).cpu()).clamp_min_(0).index_fill_(0, chosen, 0)
        whitening = invert_lower(factor[: len(chosen), : len(chosen)]).float().to(points.device)
        found = cls(points[chosen], whitening, bandwidth)
        # The jitter gave each skeleton row a little of every later feature.
        features = features[:, : len(chosen)].index_copy_(
            0, chosen.to(points.device), found(points[chosen])
        )
        return found, features

    def __call__(self, points: Tensor) -> Tensor:
        return _times_transposed(self.similarities(points), self.whitening)

    def similarities(self, points: Tensor) -> Tensor:
        return kernel(squared_distances(points, self.skeleton), self.bandwidth)


def draws_of(keys: Tensor) -> Tensor:
    """Uniform from 0 to 1, and the same for a row whatever the seed and the other rows."""
    return ((keys * _MIXER) >> 40 & _DRAWS - 1).float() / _DRAWS


def _times_transposed(left: Tensor, right: Tensor) -> Tensor:
    return inner_products(left[None], right[None])[0]
