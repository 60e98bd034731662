"""The kinds of answer: what is regressed, and how an answer is compared with its prediction."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..._selection.pool import Pool

# A class needs this many distinct rows to be predicted, and the commonest classes alone are.
LEAST_SUPPORT = 5
_MOST_CLASSES = 2048


class Lengths(NamedTuple):
    characters: Tensor
    is_long: Tensor  # Whether it is more than a few words, as "yes" or a class's name is not.


class Answers(ABC):
    """``keys`` is for every row of every process, and equal for equal answers."""

    keys: Tensor

    @abstractmethod
    def targets(self, rows: Tensor) -> Tensor:
        """(rows, k), on the device. Under a process group every rank asks for the same rows."""

    def own_targets(self, span: slice, offset: int) -> Tensor:
        """Of a stretch of this process's rows, with no communication."""
        return self.targets(torch.arange(span.start, span.stop) + offset)


class ClassAnswers(Answers):
    """``keys`` are numbers of classes from 0."""

    def __init__(self, keys: Tensor, sample: Tensor, device: torch.device) -> None:
        counts = keys[sample].bincount(minlength=int(keys.max()) + 1)
        self.keys = keys
        self.device = device
        self.kept = counts.topk(min(_MOST_CLASSES, int((counts > 0).sum()))).indices.sort().values
        self.columns = torch.full_like(counts, -1).index_put_(
            (self.kept,), torch.arange(len(self.kept))
        )

    def targets(self, rows: Tensor) -> Tensor:
        columns = self.columns[self.keys[rows]].to(self.device)
        return (columns[:, None] == torch.arange(len(self.kept), device=self.device)).float()


class Numbers(Answers):
    def __init__(self, values: Tensor, device: torch.device) -> None:
        self.keys = values.unique(return_inverse=True)[1]
        centred = values - values.median()
        # Bounded, so that a wild value cannot drag its neighbours' predictions with it.
        if centred.any():
            self.unit = float(centred.abs()[centred != 0].median())
        else:
            self.unit = 1.0
        self.middle = float(values.median())
        self.device = device
        self.values = (centred / (4 * self.unit)).asinh().float()

    def targets(self, rows: Tensor) -> Tensor:
        return self.values[rows, None].to(self.device)

    def agreement(self, predicted: Tensor, targets: Tensor, inputs: Tensor, mean: Tensor) -> Tensor:
        return -(predicted - targets).abs()[:, 0]

    def restored(self, predicted: Tensor) -> Tensor:
        return predicted.cpu().double().sinh() * 4 * self.unit + self.middle


class Vectors(Answers):
    """With ``shares_space``, an answer is also compared with its input directly."""

    def __init__(self, pool: Pool, keys: Tensor, device: torch.device, shares_space: bool) -> None:
        self.pool = pool
        self.keys = keys
        self.device = device
        self.shares_space = shares_space

    def targets(self, rows: Tensor) -> Tensor:
        return self.pool.points(rows).to(self.device)

    def own_targets(self, span: slice, offset: int) -> Tensor:
        return self.pool.stretch(span).to(self.device)

    def agreement(self, predicted: Tensor, targets: Tensor, inputs: Tensor, mean: Tensor) -> Tensor:
        """Higher is better. ``inputs`` are centred, and ``mean`` is the mean target."""
        cosines = functional.cosine_similarity(predicted - mean, targets - mean)
        return cosines + self.relation(targets, inputs, mean)

    def relation(self, targets: Tensor, inputs: Tensor, mean: Tensor) -> Tensor:
        if not self.shares_space:
            return targets.new_zeros(len(targets))
        return functional.cosine_similarity(inputs, targets - mean)
