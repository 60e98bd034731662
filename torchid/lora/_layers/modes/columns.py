"""B A, where A selects columns of the weight and is frozen. So only those columns train."""

import torch
from torch import Tensor

from ...._ops.decomposition import error_curve, skeleton_indices
from ..computed import ColumnSelection, selecting
from .base import (
    Computed,
    Factors,
    Fetch,
    Parts,
    Shape,
    SkeletonIndices,
    SkeletonMode,
    SkeletonRequest,
)

COLUMNS = "columns"


class ColumnsMode(SkeletonMode):
    name = "columns"
    extra_parts = (COLUMNS,)
    reshapes_parameters = True
    caps_rank = True
    needs_linear_layer = True
    # Data would pick the channels with the largest inputs, where LoRA's rate is far too high.
    takes_data = False

    def parameter_count(self, shape: Shape, rank: int) -> int:
        return rank * shape[0]

    def factors(self, skeleton: SkeletonRequest) -> Factors:
        matrix = skeleton.source.for_columns
        if skeleton.method is None:
            norms = torch.linalg.vector_norm(matrix, dim=0, dtype=skeleton.dtype)
            columns = norms.argsort(descending=True, stable=True)[: skeleton.rank]
        else:
            columns = skeleton_indices(
                matrix, skeleton.rank, method=skeleton.method, dim=-1, generator=skeleton.generator
            )
        error = float(error_curve(matrix.mT, columns)[-1])
        A = selecting(columns, matrix.shape[1]).to(skeleton.dtype)
        return Factors(A.new_zeros(len(skeleton.source.for_rows), len(A)), A, None, columns, error)

    def start(self, B: Tensor, A: Tensor, scaling: float) -> Parts:
        return _parts(torch.zeros_like(B), A)

    def read(self, B: dict[str, Tensor], A: dict[str, Tensor], scaling: float) -> Parts:
        return _parts(B["trained"], A["frozen"])

    def computed(self, parts: Parts, scaling: float) -> dict[str, Computed]:
        return {"A": (ColumnSelection, None, parts["A"])}

    def imported(
        self, B: Tensor, A: Tensor, skeleton: SkeletonIndices, weight: Fetch, scaling: float
    ) -> Parts:
        return _parts(B, A)

    def compact(
        self, parts: Parts, skeleton: SkeletonIndices, weight: Tensor, scaling: float
    ) -> Parts:
        stored = {"B": parts["B"]}
        rebuilt = self.expanded(stored, skeleton, weight, scaling)["A"]
        if torch.equal(rebuilt.to(parts["A"]), parts["A"]):
            return stored
        return parts

    def expanded(
        self, stored: Parts, skeleton: SkeletonIndices, weight: Tensor, scaling: float
    ) -> Parts:
        if "A" in stored:
            return stored
        return _parts(stored["B"], selecting(torch.tensor(skeleton.columns), weight.shape[1]))


def _parts(B: Tensor, A: Tensor) -> Parts:
    return {"A": A, "B": B, COLUMNS: A.argmax(1)}
