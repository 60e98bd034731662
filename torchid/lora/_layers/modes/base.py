"""What a mode decides. The defaults are plain LoRA's."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ...._numerics.precision import working_dtype
from ...._ops.decomposition import error_curve
from ...._ops.streamed import skeleton_and_curve
from ...._selectors import Selector
from ..computed import Factor
from ..matrices import SourceMatrix

# All that defines a layer's update: s B A; with "U", s B U A; or s B A − B₀ A₀.
Parts = dict[str, Tensor]
REMOVED_B = "torchid_removed_B"
REMOVED_A = "torchid_removed_A"
BIAS = "bias"  # Of B, which shares its scale.
DEFAULT_METHOD = "rbrp"
Fetch = Callable[[], Tensor]  # A weight may have to be unpacked, so it is read only if needed.
Shape = tuple[int, int]  # Outputs and inputs.

# A computed factor: its kind, the part that trains, and the frozen part.
Computed = tuple[type[Factor], Tensor | None, Tensor]


class SkeletonIndices(NamedTuple):
    """The rows and columns that a layer started from."""

    rows: list[int] | None = None
    columns: list[int] | None = None


@dataclass(frozen=True)
class Factors:
    B: Tensor  # (outputs, r); in cur mode, C
    A: Tensor  # (r, inputs); in cur mode, R
    rows: Tensor | None
    columns: Tensor | None
    error: float  # of the source matrix


@dataclass(frozen=True)
class SkeletonRequest:
    """A request for ``source``'s skeleton, which ``given`` may hold already."""

    source: SourceMatrix
    weight: Fetch | None  # The layer's weight, unless that is the source.
    rank: int
    method: str | Selector | None  # None is the mode's own choice.
    generator: torch.Generator | None
    given: Tensor | None = None

    @property
    def selector(self) -> str | Selector:
        return self.method or DEFAULT_METHOD

    def find(self) -> tuple[Tensor, float]:
        """The rows, and the source's relative error on them."""
        matrix = self.source.for_rows
        if self.given is not None:
            return self.given, float(error_curve(matrix, self.given)[-1])
        rows, curve = skeleton_and_curve(matrix, self.rank, self.selector, self.generator)
        return rows, float(curve[-1])

    @property
    def dtype(self) -> torch.dtype:
        return working_dtype(self.source.for_rows.dtype)


class Mode:
    name: ClassVar[str]
    extra_parts: ClassVar[tuple[str, ...]] = ()  # Beside A and B.
    rank_multiple: ClassVar[int] = 1  # PEFT's rank, over the rank that trains.
    reshapes_parameters: ClassVar[bool] = False
    needs_positive_scaling: ClassVar[bool] = False
    caps_rank: ClassVar[bool] = False  # Otherwise a layer that is smaller than the rank is skipped.
    needs_linear_layer: ClassVar[bool] = False
    hides_parts: ClassVar[bool] = False  # To resume exactly, it needs the state file.

    @property
    def has_frozen_parts(self) -> bool:
        return bool(self.extra_parts)

    def parameter_count(self, shape: Shape, rank: int) -> int:
        return rank * sum(shape)

    def start(self, B: Tensor, A: Tensor, scaling: float) -> Parts:
        """A new layer's parts, from its factors."""
        return {"A": A, "B": B}

    def restart(self, B: Tensor, A: Tensor, scaling: float) -> Parts:
        """The parts before any training, from the frozen tensors."""
        return self.start(B, A, scaling)

    def read(self, B: dict[str, Tensor], A: dict[str, Tensor], scaling: float) -> Parts:
        """From each factor's "trained" and "frozen" tensors."""
        return {"A": A["trained"], "B": B["trained"]}

    def computed(self, parts: Parts, scaling: float) -> dict[str, Computed]:
        """Those of "A" and "B" that are no plain parameter."""
        return {}

    def exported(self, B: Tensor, A: Tensor) -> tuple[Tensor, Tensor]:
        """The plain factors as a file has them, from those in the state dict."""
        return B, A

    def imported(
        self, B: Tensor, A: Tensor, skeleton: SkeletonIndices, weight: Fetch, scaling: float
    ) -> Parts:
        """From a file's plain factors, as matrices."""
        return {"A": A, "B": B}

    def compact(
        self, parts: Parts, skeleton: SkeletonIndices, weight: Tensor, scaling: float
    ) -> Parts:
        """Without what `expanded` can rebuild from the weight."""
        return parts

    def expanded(
        self, stored: Parts, skeleton: SkeletonIndices, weight: Tensor, scaling: float
    ) -> Parts:
        return stored


class SkeletonMode(Mode, ABC):
    """One that `initialize` starts from a skeleton."""

    takes_data: ClassVar[bool] = True

    @abstractmethod
    def factors(self, skeleton: SkeletonRequest) -> Factors:
        """In the working dtype."""


def orthonormal(columns: Tensor) -> Tensor:
    """Householder QR completes a dependent skeleton to a full basis, so no rank is lost."""
    return torch.linalg.qr(columns.cpu()).Q.to(columns.device)
