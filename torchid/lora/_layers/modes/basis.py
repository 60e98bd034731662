"""B A, where A spans the skeleton rows and B starts at zero."""

from .base import Factors, SkeletonMode, SkeletonRequest, orthonormal


class BasisMode(SkeletonMode):
    name = "basis"

    def factors(self, skeleton: SkeletonRequest) -> Factors:
        rows, error = skeleton.find()
        R = skeleton.source.rows(rows).to(skeleton.dtype)
        B = R.new_zeros(len(skeleton.source.for_rows), skeleton.rank)
        return Factors(B, orthonormal(R.mH).mH, rows, None, error)
