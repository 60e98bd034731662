"""Sampling without replacement from a distribution that is fixed in advance."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from .._numerics.memory import from_host, to_host
from .._numerics.precision import squared_magnitudes
from .._numerics.randomness import exponential_clocks, least_weight
from .._numerics.rows import Rows
from .base import FixedRankSelector, Selection


class _Sampling(FixedRankSelector):
    @abstractmethod
    def weights(self, rows: Rows, rank: int) -> Tensor: ...

    def choose(self, rows: Rows, rank: int, generator: torch.Generator | None) -> Selection:
        weights = self.weights(rows, rank)
        keys = weights.clamp_min(least_weight(weights.dtype)) / exponential_clocks(rows, generator)
        return Selection(rows.top(keys, rank)[1])


@dataclass(frozen=True)
class Uniform(_Sampling):
    """Every row alike. A baseline; misses directions that few rows carry.

    Example:
        >>> import torch, torchid
        >>> torchid.interpolative(torch.randn(50, 8), 3, method=torchid.Uniform()).rank
        3
    """

    streams: ClassVar[bool] = True

    def weights(self, rows: Rows, rank: int) -> Tensor:
        if rows.mask is None:
            return torch.ones_like(rows.norms)
        return rows.mask.to(rows.norms.dtype)


@dataclass(frozen=True)
class SqNorm(_Sampling):
    """By squared norm. One pass; draws again and again from the heaviest directions.

    Example:
        >>> import torch, torchid
        >>> torchid.interpolative(torch.randn(50, 8), 3, method=torchid.SqNorm()).rank
        3
    """

    streams: ClassVar[bool] = True

    def weights(self, rows: Rows, rank: int) -> Tensor:
        return rows.norms


@dataclass(frozen=True)
class Leverage(_Sampling):
    """By leverage score in the leading ``rank`` singular vectors. Costs a full SVD.

    Example:
        >>> import torch, torchid
        >>> torchid.interpolative(torch.randn(50, 8), 3, method=torchid.Leverage()).rank
        3
    """

    def weights(self, rows: Rows, rank: int) -> Tensor:
        vectors, values = left_singular_pairs(rows)
        significant = values[:, :rank] > torch.finfo(rows.dtype).eps * values[:, :1]
        scores = (squared_magnitudes(vectors[:, :, :rank]) * significant[:, None]).sum(-1)
        return from_host(scores, rows.norms)


def left_singular_pairs(rows: Rows) -> tuple[Tensor, Tensor]:
    """U and the singular values, on the host in double precision."""
    matrices = to_host(rows.prepare(rows.read(slice(0, rows.held))))
    vectors, values, _ = torch.linalg.svd(matrices, full_matrices=False)
    return vectors, values
