"""The protocol that every skeleton selector follows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from numbers import Integral
from typing import ClassVar

import torch
from torch import Tensor

from .._numerics.factorization import Factorization
from .._numerics.rows import Rows, TensorRows, gather_rows
from .._numerics.sketch import RandomProjection
from .._numerics.stepwise import Steps


@dataclass(frozen=True)
class PivotRequest:
    """What to select: at least one of ``rank`` and ``rtol`` is set."""

    rank: int | None
    rtol: float | None = None
    initial: Tensor | None = None  # (B, j): rows already chosen, counted in the rank
    generator: torch.Generator | None = None
    keep_factor: bool = False

    @property
    def given(self) -> int:
        if self.initial is None:
            return 0
        return self.initial.shape[1]


@dataclass(frozen=True)
class Selection:
    """The skeleton, and any by-product that spares the interpolation step a pass."""

    indices: Tensor  # (B, k)
    factorization: Factorization | None = None
    sketch: RandomProjection | None = None
    steps: Steps | None = None


class Selector(ABC):
    """A way of choosing skeleton rows. Instances are immutable and hold only options."""

    stops_at_tolerance: ClassVar[bool] = False
    streams: ClassVar[bool] = False
    default_interpolation: ClassVar[str] = "lstsq"
    random: ClassVar[bool] = True
    avoids_copies: ClassVar[bool] = False

    def sketch_width(self, rank: int) -> int:
        """Of the sketch that a selection comes with, if any."""
        return 0

    @abstractmethod
    def select(self, rows: Rows, request: PivotRequest) -> Selection: ...


class FixedRankSelector(Selector):
    """A selector that needs its rank in advance."""

    @abstractmethod
    def choose(self, rows: Rows, rank: int, generator: torch.Generator | None) -> Selection: ...

    def select(self, rows: Rows, request: PivotRequest) -> Selection:
        assert request.rank is not None
        _ = rows.norms  # Checks the entries and fixes the scale.
        initial = request.initial
        if initial is None:
            return self.choose(rows, request.rank, request.generator)
        if initial.shape[1] == request.rank:
            return Selection(initial)
        # Continue on what the given rows leave unexplained in the others.
        state = Factorization(rows, keep_factor=False)
        state.basis.add_rows(initial)
        others = rows.top(state.weights(), rows.count - initial.shape[1])[1]
        rest = TensorRows(state.basis.residuals(rows.take(others)))
        more = self.select(
            rest, replace(request, rank=request.rank - initial.shape[1], initial=None)
        )
        return Selection(torch.cat([initial, gather_rows(others, more.indices)], dim=1))


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, (Integral, torch.SymInt)):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, got {value}.")
