"""C U R, from skeleton columns and rows. Only the small matrix U trains."""

import torch
from torch import Tensor

from ...._ops.decomposition import skeleton_indices
from ..computed import Factor, ThroughColumns
from .base import (
    Computed,
    Factors,
    Fetch,
    Parts,
    Shape,
    SkeletonIndices,
    SkeletonMode,
    SkeletonRequest,
    orthonormal,
)


class CurMode(SkeletonMode):
    name = "cur"
    extra_parts = ("U",)
    reshapes_parameters = True
    caps_rank = True
    hides_parts = True

    def parameter_count(self, shape: Shape, rank: int) -> int:
        return rank**2

    def factors(self, skeleton: SkeletonRequest) -> Factors:
        source = skeleton.source
        method = skeleton.selector
        calibrated = skeleton.weight is not None
        rows, error = skeleton.find()
        R = source.rows(rows).to(skeleton.dtype)
        # A weight's columns are drawn from its skeleton rows, which saves a pass over it
        # (Voronin and Martinsson, 2017).
        if method == "rbrp" and not calibrated:
            pool = R
        else:
            pool = source.for_columns
        columns = skeleton_indices(
            pool, skeleton.rank, method=method, dim=-1, generator=skeleton.generator
        )
        C = source.columns(columns).to(skeleton.dtype)
        if calibrated:
            # The scale of a gradient or a covariance says nothing about the size of a good step.
            C = orthonormal(C)
            R = orthonormal(R.mH).mH
        return Factors(C, R, rows, columns, error)

    def start(self, B: Tensor, A: Tensor, scaling: float) -> Parts:
        return {"A": A, "B": B, "U": torch.zeros(len(A), len(A))}

    def read(self, B: dict[str, Tensor], A: dict[str, Tensor], scaling: float) -> Parts:
        return {"A": A["frozen"], "B": B["frozen"].flatten(1), "U": B["trained"]}

    def computed(self, parts: Parts, scaling: float) -> dict[str, Computed]:
        return {"A": (Factor, None, parts["A"]), "B": (ThroughColumns, parts["U"], parts["B"])}

    def imported(
        self, B: Tensor, A: Tensor, skeleton: SkeletonIndices, weight: Fetch, scaling: float
    ) -> Parts:
        """The file has C U. C is the weight's own, or else any basis of that product."""
        own = self._from_weight(skeleton, weight())
        if _has(A, own["A"]):
            C = own["B"].cpu().double()
        elif torch.linalg.matrix_rank(B.float()) == len(A):
            C = orthonormal(B.cpu().double())
        else:
            raise ValueError("its columns came from data, and only its state file has them.")
        return {
            "A": A,
            "B": C,
            "U": torch.linalg.lstsq(C, B.cpu().double(), driver="gelsd").solution,
        }

    def compact(
        self, parts: Parts, skeleton: SkeletonIndices, weight: Tensor, scaling: float
    ) -> Parts:
        own = self._from_weight(skeleton, weight)
        if all(_has(parts[which], own[which]) for which in "AB"):
            return {"U": parts["U"]}
        return parts

    def expanded(
        self, stored: Parts, skeleton: SkeletonIndices, weight: Tensor, scaling: float
    ) -> Parts:
        return self._from_weight(skeleton, weight) | stored

    def _from_weight(self, skeleton: SkeletonIndices, weight: Tensor) -> Parts:
        return {"A": weight[skeleton.rows or []], "B": weight[:, skeleton.columns or []]}


def _has(factor: Tensor, values: Tensor) -> bool:
    return torch.equal(factor.flatten(1), values.to(factor))
