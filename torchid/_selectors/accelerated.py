"""Random pivoting in blocks that are thinned by rejection sampling.

Epperly, Tropp, Webber, "Embrace rejection: kernel matrix approximation by accelerated
randomly pivoted Cholesky", arXiv:2410.03969.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch

from .._numerics.candidates import PivotCandidates
from .._numerics.factorization import Factorization
from .._numerics.memory import to_host
from .._numerics.randomness import clocks_from, draw
from .._numerics.rows import Rows
from .._numerics.rules import at_random
from .._numerics.stepwise import RuleFor
from .base import PivotRequest
from .blockwise import Blockwise


@dataclass(frozen=True)
class ARP(Blockwise):
    """Accelerated random pivoting: exactly SRP's distribution, at nearly RBRP's speed.

    Draws a block by squared residual norm, and accepts each row in turn with the share of
    that norm which the rows accepted before it leave. RBRP orders its block greedily
    instead, and so usually leaves a little less error.

    Args:
        block_size: How many candidates each step draws. By default it follows the rank and the
            number of rows, up to 128.

    Example:
        >>> import torch, torchid
        >>> torchid.interpolative(torch.randn(50, 8), 3, method=torchid.ARP()).rank
        3
    """

    random: ClassVar[bool] = True
    depends_on_blocks: ClassVar[bool] = False

    def rule(self, rows: Rows, rank: int, request: PivotRequest) -> RuleFor:
        return at_random(rows, rank, request.generator)

    def keep(
        self, state: Factorization, candidates: PivotCandidates, room: int, request: PivotRequest
    ) -> None:
        assert candidates.keys is not None
        panel = state.basis.panel(candidates.indices)
        host = torch.device("cpu")
        shape = (2, *candidates.indices.shape)
        uniform = state.rows.shared(draw(torch.rand, shape, torch.float32, host, request.generator))
        order = accepted_order(
            panel.gram.numpy(),
            to_host(candidates.keys).reciprocal().numpy(),
            uniform[0].numpy(),
            clocks_from(uniform[1]).numpy(),
            min(room, shape[2]),
            torch.finfo(state.rows.dtype).eps,
        )
        state.basis.extend_all(panel.reorder(torch.from_numpy(order)), repivot=False)


def accepted_order(
    gram: np.ndarray,
    arrivals: np.ndarray,
    thresholds: np.ndarray,
    clocks: np.ndarray,
    most: int,
    eps: float,
) -> np.ndarray:
    """The accepted candidates (B, c), as many as every member has, and at least one.

    Rejection sampling draws with replacement, as if each row arrived at the rate of its squared
    norm. ``arrivals`` are the first times, and the last of them ends the block. A row is accepted
    then if over ``thresholds`` of its squared norm is left. If not, its later arrivals are
    accepted at the rate of what is left: when that has used up its Exp(1) entry of ``clocks``.
    """
    batch, size, _ = gram.shape
    members = np.arange(batch)
    lengths = np.einsum("bii->bi", gram).real.copy()
    noise = size * eps * lengths
    bars = thresholds * lengths
    columns = np.empty((most, batch, size), gram.dtype)
    order = np.empty((batch, most), np.int64)
    now = np.zeros((batch, 1))
    clocks = clocks.copy()
    with np.errstate(divide="ignore", over="ignore"):
        # Past this, a residual too small for the Gram matrix to show might have had its turn.
        end = np.minimum(arrivals[:, -1], 1 / noise.max(1))
        for step in range(most):
            starts = np.maximum(arrivals, now)
            on_arrival = (arrivals >= now) & (lengths >= bars)
            times = np.where(on_arrival, arrivals, starts + clocks / lengths)
            pivot = times.argmin(1)
            now = times[members, pivot, None]
            if step and not (now[:, 0] <= end).all():
                return order[:, :step].copy()
            order[:, step] = pivot
            clocks = (clocks - lengths * (now - starts).clip(0)).clip(eps)
            length = lengths[members, pivot]
            done = columns[:step]
            column = gram[members, pivot] - np.einsum(
                "jb,jbi->bi", done[:, members, pivot].conj(), done
            )
            columns[step] = column = column / np.sqrt(np.where(length, length, np.inf))[:, None]
            lengths -= (column * column.conj()).real
            lengths[lengths <= noise] = 0
            lengths[members, pivot] = 0
            bars[members, pivot] = np.inf
    return order
