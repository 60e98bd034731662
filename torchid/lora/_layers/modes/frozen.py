"""B A + B₀ A₀, where the second product was extracted and stays frozen, and the first is fresh."""

import math

import torch
from torch import Tensor

from ..computed import StackedColumns, StackedRows
from .base import Computed, Fetch, Mode, Parts, SkeletonIndices

_FROZEN_A = "frozen_A"
_FROZEN_B = "frozen_B"


class FrozenMode(Mode):
    name = "frozen"
    extra_parts = (_FROZEN_A, _FROZEN_B)
    rank_multiple = 2
    hides_parts = True

    def start(self, B: Tensor, A: Tensor, scaling: float) -> Parts:
        """The fresh factors start as PEFT starts them, from torch's global generator."""
        bound = 1 / math.sqrt(A.shape[1])
        fresh = torch.empty(A.shape).uniform_(-bound, bound)
        return {"A": fresh, "B": torch.zeros(B.shape), _FROZEN_A: A, _FROZEN_B: B}

    def read(self, B: dict[str, Tensor], A: dict[str, Tensor], scaling: float) -> Parts:
        frozen = {_FROZEN_A: A["frozen"].flatten(1), _FROZEN_B: B["frozen"].flatten(1)}
        return super().read(B, A, scaling) | frozen

    def computed(self, parts: Parts, scaling: float) -> dict[str, Computed]:
        A = parts["A"]
        B = parts["B"]
        return {
            "A": (StackedRows, A, parts[_FROZEN_A].reshape(A.shape)),
            "B": (StackedColumns, B, parts[_FROZEN_B].reshape(B.shape)),
        }

    def imported(
        self, B: Tensor, A: Tensor, skeleton: SkeletonIndices, weight: Fetch, scaling: float
    ) -> Parts:
        own_B, frozen_B = B.tensor_split(2, 1)
        own_A, frozen_A = A.tensor_split(2)
        return {"A": own_A, "B": own_B, _FROZEN_A: frozen_A, _FROZEN_B: frozen_B}
