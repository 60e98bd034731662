"""What both judges share: a kernel ridge regression on a sample, and the form of their findings."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..._numerics.precision import squared_norms
from ..._numerics.products import multiply
from ..._numerics.ridge import KernelRidge
from .features import KernelFeatures

_RIDGES = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
_TUNING_COLUMNS = 96


class Findings(NamedTuple):
    """Each has a value for every row, on the CPU."""

    values: Tensor  # From 0 to 1. A row below a half is flagged.
    chances: Tensor  # That it is wrong.
    likely: Tensor  # A class's number, or a number; NaN where there is neither.
    is_known: Tensor
    is_placeholder: Tensor
    is_excused: Tensor  # It would be flagged, but such prompts regularly get such an answer.

    @classmethod
    def unjudged(cls, count: int) -> "Findings":
        return cls(
            values=torch.full((count,), 0.5),
            chances=torch.zeros(count),
            likely=torch.full((count,), torch.nan, dtype=torch.float64),
            is_known=torch.zeros(count, dtype=torch.bool),
            is_placeholder=torch.zeros(count, dtype=torch.bool),
            is_excused=torch.zeros(count, dtype=torch.bool),
        )

    def put(self, places: Tensor, other: "Findings") -> None:
        for own, values in zip(self, other, strict=True):
            own[places] = values

    def at(self, places: Tensor) -> "Findings":
        return Findings(*(values[places] for values in self))


class Judge(Protocol):
    of_sample: Findings
    is_predictable: bool

    def of_others(self, points: Tensor, targets: Tensor, rows: Tensor) -> Findings:
        """Of rows outside the sample. ``rows`` are their positions."""


class Regression:
    """``is_supported`` tells the rows of the sample that others are near enough to predict."""

    def __init__(
        self,
        points: Tensor,
        keys: Tensor,
        targets: Tensor,
        generator: torch.Generator,
        isolated: float,
    ) -> None:
        """``keys`` follow from the rows' content.

        A row is isolated if the others explain less of it than that share of what is typical.
        """
        self._features, features = KernelFeatures.of(points, keys)
        self._ridge = KernelRidge.of_features(features)
        centred = _narrowed(targets - targets.mean(0), generator)
        self._strength = self._ridge.best(centred, _RIDGES)[1]
        leverages = self._ridge.leverages(self._strength)
        # One less the variance of a Gaussian process, given the other rows.
        support = (squared_norms(features) - self._strength * leverages / (1 - leverages)).cpu()
        self._least_support = isolated * float(support.median())
        self.is_supported = support >= self._least_support

    def left_out(self, targets: Tensor) -> Tensor:
        """Each row's prediction from the others."""
        mean = targets.mean(0)
        return self._ridge.left_out(targets - mean, self._strength) + mean

    def fit(self, targets: Tensor) -> None:
        self._mean = targets.mean(0)
        self._weights = self._ridge.weights(targets - self._mean, self._strength)

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """After `fit`, for new rows. Also which of them are supported."""
        features = self._features(points)
        predicted = multiply(features[None], self._weights[None])[0] + self._mean
        return predicted, squared_norms(features).cpu() >= self._least_support


def _narrowed(targets: Tensor, generator: torch.Generator) -> Tensor:
    """A few random combinations of the targets choose the ridge as well as all of them."""
    if targets.shape[1] <= _TUNING_COLUMNS:
        return targets
    mixture = torch.randn(targets.shape[1], _TUNING_COLUMNS, generator=generator)
    return targets @ mixture.to(targets.device)
