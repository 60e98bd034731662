"""What is trained, and what comes of it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

from torch import Tensor

# From a copy of the model and the training rows, to a model with an adapter.
Preparation = Callable[[Any, list[dict[str, Tensor]]], Any]


@dataclass(frozen=True, eq=False)
class Arm:
    name: str
    rows: Callable[[int], Tensor]  # For a seed, positions in the order in which they are taken.
    multiple: float = 1.0  # How many times the first arm's rows or tokens it may take.
    prepare: Preparation | None = None


@dataclass(frozen=True)
class Run:
    """One training. Errors are losses or percentages of wrong classes, so lower is better."""

    arm: str
    seed: int
    rate: float
    rows: int = 0
    tokens: int = 0  # Trained on, over all steps.
    validation: float | None = None
    test: float | None = None
    diverged: bool = False
    seconds: float = 0.0
    curve: list[float] = field(default_factory=list)  # Each step's training loss.
    test_errors: list[float] = field(default_factory=list)  # Each row's, summed over its labels.


@dataclass(frozen=True)
class Order:
    """A run to be made. In tuning, it is tested only if its validation error is under ``bar``."""

    arm: Arm
    seed: int
    rate: float
    bar: float | None = None


class Learner(Protocol):
    measure: str
    first_rate: float
    rate_step: float
    test_labels: Tensor  # How many terms each test row's error has.

    def key(self, order: Order) -> str | None:
        """Of all that the run depends on; or None if runs are too quick to be worth saving."""

    def estimate(self, arm: Arm) -> float:
        """The seconds that a run will take."""

    def run(self, order: Order) -> Run: ...

    def errors_if_diverged(self) -> list[float]: ...
