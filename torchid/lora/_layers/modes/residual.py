"""B A − B₀ A₀, where both products start as the weight's ID."""

import math

from torch import Tensor

from ...._ops.decomposition import interpolative
from ..computed import StackedColumns, StackedRows
from ..matrices import balanced
from .base import REMOVED_A, REMOVED_B, Computed, Factors, Parts, SkeletonMode, SkeletonRequest


class ResidualMode(SkeletonMode):
    name = "residual"
    extra_parts = (REMOVED_A, REMOVED_B)
    rank_multiple = 2
    needs_positive_scaling = True

    def factors(self, skeleton: SkeletonRequest) -> Factors:
        weight = skeleton.source.for_rows
        method = skeleton.method
        rows = skeleton.given
        error = None
        if skeleton.weight is not None:
            weight = skeleton.weight()
            method = "rbrp"
            (rows, error) = skeleton.find()
        result = interpolative(
            weight, skeleton.rank, method=method, generator=skeleton.generator, initial=rows
        )
        B, A = (x.to(weight.device) for x in balanced(result.interpolation, result.skeleton))
        return Factors(B, A, result.indices, None, float(result.error) if error is None else error)

    def start(self, B: Tensor, A: Tensor, scaling: float) -> Parts:
        return self.restart(-B / math.sqrt(scaling), A / math.sqrt(scaling), scaling)

    def restart(self, B: Tensor, A: Tensor, scaling: float) -> Parts:
        return {"A": A, "B": -B, REMOVED_A: A, REMOVED_B: -scaling * B.cpu().double()}

    def read(self, B: dict[str, Tensor], A: dict[str, Tensor], scaling: float) -> Parts:
        # In float64, dividing by the scaling gives the same factor back.
        removed = -scaling * B["frozen"].flatten(1).cpu().double()
        return super().read(B, A, scaling) | {REMOVED_A: A["frozen"].flatten(1), REMOVED_B: removed}

    def computed(self, parts: Parts, scaling: float) -> dict[str, Computed]:
        A = parts["A"]
        B = parts["B"]
        return {
            "A": (StackedRows, A, parts[REMOVED_A].reshape(A.shape)),
            "B": (StackedColumns, B, parts[REMOVED_B].reshape(B.shape) / -scaling),
        }
