"""B A − B₀ A₀, where both products start as the weight's ID."""

import math

import torch
from torch import Tensor

from ...._ops.decomposition import interpolative
from ..computed import StackedColumns, StackedRows
from ..matrices import balanced
from .base import (
    REMOVED_A,
    REMOVED_B,
    Computed,
    Factors,
    Fetch,
    Parts,
    SkeletonIndices,
    SkeletonMode,
    SkeletonRequest,
)

# Frozen factors that are rebuilt this closely change the update by about this share of itself.
_REBUILT = 1e-4


class ResidualMode(SkeletonMode):
    name = "residual"
    extra_parts = (REMOVED_A, REMOVED_B)
    rank_multiple = 2
    needs_positive_scaling = True
    hides_parts = True

    def factors(self, skeleton: SkeletonRequest) -> Factors:
        weight = skeleton.source.for_rows
        method = skeleton.selector
        rows = skeleton.given
        error = None
        if skeleton.weight is not None:
            weight = skeleton.weight()
            method = "rbrp"
            (rows, error) = skeleton.find()
        result = interpolative(
            weight.to(skeleton.dtype),
            skeleton.rank,
            method=method,
            generator=skeleton.generator,
            initial=rows,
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

    def exported(self, B: Tensor, A: Tensor) -> tuple[Tensor, Tensor]:
        """As B (A − A₀) + (B − B₀) A₀, whose two terms do not cancel, and so survive rounding."""
        own_B, less_B = B.tensor_split(2, 1)
        own_A, first_A = A.tensor_split(2)
        return torch.cat([own_B, own_B + less_B], 1), torch.cat([own_A - first_A, first_A])

    def imported(
        self, B: Tensor, A: Tensor, skeleton: SkeletonIndices, weight: Fetch, scaling: float
    ) -> Parts:
        own_B, change_B = B.tensor_split(2, 1)
        change_A, first_A = A.tensor_split(2)
        removed = {REMOVED_A: first_A, REMOVED_B: scaling * (own_B - change_B).double()}
        return {"A": first_A + change_A, "B": own_B} | removed

    def compact(
        self, parts: Parts, skeleton: SkeletonIndices, weight: Tensor, scaling: float
    ) -> Parts:
        """A₀ mixes the skeleton rows, and B₀ A₀ projects the weight on them.

        The changes are stored, and not A and B, so that rebuilding need not be exact.
        """
        if skeleton.rows is None or len(skeleton.rows) != len(parts["A"]):
            return parts
        first_A = parts[REMOVED_A].cpu().double()
        mixing = first_A @ torch.linalg.pinv(weight[skeleton.rows].cpu().double())
        for name, rebuilt in _removed(mixing, skeleton, weight).items():
            own = parts[name].cpu().double()
            if not (rebuilt - own).norm() <= _REBUILT * own.norm():
                return parts
        change_A = parts["A"].flatten(1).cpu() - first_A
        change_B = parts["B"].flatten(1).cpu() - parts[REMOVED_B].cpu() / scaling
        return {"mixing": mixing, "change_A": change_A.float(), "change_B": change_B.float()}

    def expanded(
        self, stored: Parts, skeleton: SkeletonIndices, weight: Tensor, scaling: float
    ) -> Parts:
        if "mixing" not in stored:
            return stored
        removed = _removed(stored["mixing"], skeleton, weight)
        A = removed[REMOVED_A] + stored["change_A"]
        B = removed[REMOVED_B] / scaling + stored["change_B"]
        return {"A": A, "B": B} | removed


def _removed(mixing: Tensor, skeleton: SkeletonIndices, weight: Tensor) -> Parts:
    first_A = mixing @ weight[skeleton.rows].cpu().double()
    return {REMOVED_A: first_A, REMOVED_B: weight.cpu().double() @ torch.linalg.pinv(first_A)}
