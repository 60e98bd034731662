"""Pivoting on residual norms: random or greedy, in blocks or one row at a time.

Dong, Chen, Martinsson, Pearce, "Robust Blockwise Random Pivoting", arXiv:2309.16002.
"""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from .._numerics.blocks import Blocks
from .._numerics.candidates import PivotCandidates, largest_residuals
from .._numerics.factorization import Factorization
from .._numerics.greedy import greedy_run
from .._numerics.panel import pivot_and_filter
from .._numerics.randomness import exponential_clocks
from .._numerics.rows import Rows, TensorRows
from .._numerics.rules import at_random, greedily
from .._numerics.stepwise import RuleFor
from .base import PivotRequest, check_count
from .pivoting import Pivoting

_FEW_ROWS = 256
_TALL = 2048
_LONGEST_RUN = 128


class NormPivoting(Pivoting):
    depends_on_blocks: ClassVar[bool] = False
    avoids_copies: ClassVar[bool] = True

    def candidate_count(self, count: int, size: int, request: PivotRequest) -> int:
        """For a matrix of ``count`` rows that has ``size`` pivots."""
        return 1

    def rule(self, rows: Rows, rank: int, request: PivotRequest) -> RuleFor:
        if self.random:
            return at_random(rows, rank, request.generator)
        return greedily

    def filter_level(self, block_size: int) -> float:
        return 0.0

    def propose(self, state: Factorization, request: PivotRequest) -> PivotCandidates:
        # A whole block is drawn even when few pivots are missing: some will be filtered out.
        size = state.basis.size
        count = min(self.candidate_count(state.rows.count, size, request), state.rows.count - size)
        if self.random:
            clocks = exponential_clocks(state.rows, request.generator)
        else:
            clocks = None
        return largest_residuals(state, count, clocks)

    def keep(
        self, state: Factorization, candidates: PivotCandidates, room: int, request: PivotRequest
    ) -> None:
        panel = state.basis.panel(candidates.indices)
        level = self.filter_level(candidates.indices.shape[1])
        state.basis.extend_all(
            panel.reorder(pivot_and_filter(panel.gram, level, room)), repivot=True
        )


@dataclass(frozen=True)
class Blockwise(NormPivoting):
    block_size: int | None = None
    depends_on_blocks: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.block_size is not None:
            check_count("block_size", self.block_size)

    def rule(self, rows: Rows, rank: int, request: PivotRequest) -> RuleFor:
        block_size = partial(self.candidate_count, rows.count, request=request)
        return Blocks(rows, rank, block_size, self.filter_level, self.random, request.generator)

    def candidate_count(self, count: int, size: int, request: PivotRequest) -> int:
        if self.block_size is not None:
            return self.block_size
        if request.rank is None or request.rtol is not None:
            wanted = max(32, size)
        else:
            wanted = request.rank + request.rank // 4 + 4
            if count <= _FEW_ROWS:
                # A pass costs no more than a panel here, so spare candidates save nothing.
                wanted = min(wanted, 2 * (request.rank - size) + 2)
        # Wide blocks pay for their panel only on a matrix with many rows.
        return min(wanted, 128, max(32, count // 16))


@dataclass(frozen=True)
class _Robust(Blockwise):
    filter_tolerance: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.filter_tolerance is not None and not 0 <= self.filter_tolerance < 1:
            raise ValueError(
                f"filter_tolerance must lie in [0, 1), got {self.filter_tolerance}. "
                "Leave it out for 1 / block_size."
            )

    def filter_level(self, block_size: int) -> float:
        if self.filter_tolerance is None:
            return 1 / block_size
        return self.filter_tolerance


@dataclass(frozen=True)
class RBRP(_Robust):
    """Robust blockwise random pivoting, the default: as accurate as SRP, and as fast as a product.

    It draws a block of rows by squared residual norm, orders them by pivoted QR, and drops those
    that add little.

    Args:
        block_size: How many candidates each step draws. By default it follows the rank and the
            number of rows, up to 128.
        filter_tolerance: The share of a block's residual below which its further candidates are
            dropped. By default it is ``1 / block_size``.

    Example:
        >>> import torch, torchid
        >>> torchid.interpolative(torch.randn(50, 8), 3, method=torchid.RBRP(block_size=16)).rank
        3
    """

    random: ClassVar[bool] = True


@dataclass(frozen=True)
class RBGP(_Robust):
    """RBRP with the largest rows in place of a sample. Deterministic; slow on clustered rows.

    Args:
        block_size: How many candidates each step draws. By default it follows the rank and the
            number of rows, up to 128.
        filter_tolerance: The share of a block's residual below which its further candidates are
            dropped. By default it is ``1 / block_size``.

    Example:
        >>> import torch, torchid
        >>> torchid.interpolative(torch.randn(50, 8), 3, method=torchid.RBGP()).rank
        3
    """

    random: ClassVar[bool] = False


@dataclass(frozen=True)
class BRP(Blockwise):
    """RBRP without the filter. Wastes pivots when a block holds near-copies.

    Args:
        block_size: How many candidates each step draws. By default it follows the rank and the
            number of rows, up to 128.

    Example:
        >>> import torch, torchid
        >>> torchid.interpolative(torch.randn(50, 8), 3, method=torchid.BRP(16)).rank
        3
    """

    random: ClassVar[bool] = True
    avoids_copies: ClassVar[bool] = False


@dataclass(frozen=True)
class BGP(Blockwise):
    """RBGP without the filter. Fails on clustered rows; equals CPQR only at block size 1.

    Args:
        block_size: How many candidates each step draws. By default it follows the rank and the
            number of rows, up to 128.

    Example:
        >>> import torch, torchid
        >>> torchid.interpolative(torch.randn(50, 8), 3, method=torchid.BGP(16)).rank
        3
    """

    random: ClassVar[bool] = False
    avoids_copies: ClassVar[bool] = False


@dataclass(frozen=True)
class SRP(NormPivoting):
    """Sequential random pivoting: near-optimal in expectation, at one step for each pivot.

    Example:
        >>> import torch, torchid
        >>> torchid.interpolative(torch.randn(50, 8), 3, method=torchid.SRP()).rank
        3
    """

    random: ClassVar[bool] = True


@dataclass(frozen=True)
class CPQR(NormPivoting):
    """Greedy pivoting, as in LAPACK's pivoted QR. Deterministic; drawn to outliers.

    Example:
        >>> import torch, torchid
        >>> torchid.interpolative(torch.randn(50, 8), 3, method=torchid.CPQR()).rank
        3
    """

    random: ClassVar[bool] = False

    def propose(self, state: Factorization, request: PivotRequest) -> PivotCandidates:
        rows = state.rows
        # On a CPU reading a value costs nothing, and a tall matrix does better with a shortlist.
        if not isinstance(rows, TensorRows) or (rows.device.type == "cpu" and rows.count > _TALL):
            return super().propose(state, request)
        state.sweep()
        room = (request.rank or rows.count) - state.basis.size
        if request.rtol is None and request.rank:
            wanted = room
        else:
            wanted = max(8, state.basis.size // 2)
        return PivotCandidates(greedy_run(state, min(wanted, room, _LONGEST_RUN)))

    def keep(
        self, state: Factorization, candidates: PivotCandidates, room: int, request: PivotRequest
    ) -> None:
        state.basis.extend_all(state.basis.panel(candidates.indices[:, :room]), repivot=False)
