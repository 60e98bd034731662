"""A Gaussian kernel's features on a skeleton of the rows, which RBRP picks in feature space."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._numerics.cholesky import PartialCholesky
from ..._numerics.cholesky_blocks import Filtered
from ..._numerics.memory import from_host, to_host
from ..._numerics.panel import invert_lower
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
        """Also returns the points' own features.

        A row's draw follows from its key, so an edit to other rows leaves most pivots as they were.
        """
        draws = draws_of(keys)
        clocks = clocks_from(draws)
        bandwidth = median_squared_distance(points[draws.argsort()[:512].to(points.device)])
        most = len(points) if len(points) <= _ALL_UP_TO else SKELETON
        rule = Filtered(
            lambda _: _BLOCK, lambda size: 1 / size, lambda left: (left - _JITTER) / clocks
        )
        state = PartialCholesky(_JitteredKernel(points, bandwidth), floor=2 * _JITTER)
        state.grow(rule, most)
        size = int(state.sizes)
        chosen = state.indices[0, :size].to(points.device)
        features = state.factor[0, :size].T
        whitening = from_host(invert_lower(to_host(features[chosen]).tril()), features)
        found = cls(points[chosen], whitening, bandwidth)
        # The jitter gave each skeleton row a little of every later feature.
        features.index_copy_(0, chosen, found(points[chosen]))
        return found, features

    def __call__(self, points: Tensor) -> Tensor:
        return _times_transposed(self.similarities(points), self.whitening)

    def similarities(self, points: Tensor) -> Tensor:
        return kernel(squared_distances(points, self.skeleton), self.bandwidth)


class _JitteredKernel:
    """The points' kernel, with the jitter on its diagonal, as a batch of one."""

    def __init__(self, points: Tensor, bandwidth: float) -> None:
        self.points = points
        self.bandwidth = bandwidth
        self.dtype = points.dtype
        self.diagonal = points.new_full((1, len(points)), 1 + _JITTER)
        self._positions = torch.arange(len(points), device=points.device)

    def block(self, indices: Tensor) -> Tensor:
        return self._between(indices[0], indices[0])

    def rows(self, indices: Tensor, span: slice) -> Tensor:
        return self._between(indices[0], span)

    def check_residuals(self, residuals: Tensor, misfits: Tensor) -> None:
        """A Gaussian kernel of finite points is always semidefinite."""

    def _between(self, rows: Tensor, columns: Tensor | slice) -> Tensor:
        block = kernel(squared_distances(self.points[rows], self.points[columns]), self.bandwidth)
        return (block + _JITTER * (rows[:, None] == self._positions[columns]))[None]


def draws_of(keys: Tensor) -> Tensor:
    """Uniform from 0 to 1, and the same for a row whatever the seed and the other rows."""
    return ((keys * _MIXER) >> 40 & _DRAWS - 1).float() / _DRAWS


def _times_transposed(left: Tensor, right: Tensor) -> Tensor:
    return inner_products(left[None], right[None])[0]
