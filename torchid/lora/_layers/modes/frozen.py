"""B A + B₀ A₀, where the second product was extracted and stays frozen, and the first is fresh."""

import math

import torch
from torch import Tensor

from ..computed import StackedColumns, StackedRows
from .base import Computed, Mode, Parts

_FROZEN_A = "frozen_A"
_FROZEN_B = "frozen_B"


class FrozenMode(Mode):
    name = "frozen"
    extra_parts = (_FROZEN_A, _FROZEN_B)
    rank_multiple = 2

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
