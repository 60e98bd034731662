"""Sketchy pivoting: greedy pivoting on a random sketch of the rows.

Dong and Martinsson's LU variant and Voronin and Martinsson's QR variant, as
compared in arXiv:2309.16002.
"""

from dataclasses import dataclass
from typing import ClassVar

import torch

from .._numerics.randomness import SketchKind, check_sketch_kind
from .._numerics.rows import Rows, TensorRows
from .._numerics.sketch import sketch_rows
from .base import FixedRankSelector, PivotRequest, Selection, check_count
from .blockwise import CPQR


@dataclass(frozen=True)
class _Sketchy(FixedRankSelector):
    sketch: SketchKind = "gaussian"
    default_interpolation: ClassVar[str] = "osid"

    def __post_init__(self) -> None:
        check_sketch_kind(self.sketch)


@dataclass(frozen=True)
class SkLUPP(_Sketchy):
    """LU with partial pivoting on a sketch. One pass for the indices; needs the rank.

    Args:
        sketch: ``"gaussian"`` or ``"sparse_sign"``.

    Example:
        >>> import torch, torchid
        >>> torchid.interpolative(torch.randn(50, 8), 3, method=torchid.SkLUPP()).rank
        3
    """

    def sketch_width(self, rank: int) -> int:
        return rank

    def choose(self, rows: Rows, rank: int, generator: torch.Generator | None) -> Selection:
        sketch = sketch_rows(rows, rank, self.sketch, generator)
        swaps = torch.linalg.lu_factor_ex(sketch.values.cpu()).pivots.long() - 1
        order = torch.arange(rows.count, device="cpu").repeat(rows.batch, 1).numpy()
        members = range(rows.batch)
        for step, other in enumerate(swaps.T.numpy()):
            order[members, step], order[members, other] = (
                order[members, other],
                order[members, step],
            )
        return Selection(torch.from_numpy(order[:, :rank].copy()).to(rows.device), sketch=sketch)


@dataclass(frozen=True)
class SkCPQR(_Sketchy):
    """Pivoted QR on a sketch of ``rank + extra_columns`` columns. Slower than SkLUPP.

    Args:
        sketch: ``"gaussian"`` or ``"sparse_sign"``.
        extra_columns: How much wider than the rank the sketch is.

    Example:
        >>> import torch, torchid
        >>> torchid.interpolative(torch.randn(50, 8), 3, method=torchid.SkCPQR()).rank
        3
    """

    extra_columns: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("extra_columns", self.extra_columns, least=0)

    def sketch_width(self, rank: int) -> int:
        return rank + self.extra_columns

    def choose(self, rows: Rows, rank: int, generator: torch.Generator | None) -> Selection:
        sketch = sketch_rows(rows, self.sketch_width(rank), self.sketch, generator)
        indices = CPQR().select(TensorRows(sketch.values), PivotRequest(rank)).indices
        return Selection(indices, sketch=sketch)
