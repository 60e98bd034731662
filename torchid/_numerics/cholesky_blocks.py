"""How pivoted Cholesky proposes a block of candidates, and which it keeps. All is on the host."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from .panel import FILTER_SLACK
from .randomness import draw
from .rows import gather_rows

# From a step's number and the candidates' residuals (B, b): the next candidate (B, 1), and
# whether each member wants it. None ends the block.
Chooser = Callable[[int, Tensor], tuple[Tensor, Tensor] | None]
_HOST = torch.device("cpu")


class BlockRule(Protocol):
    def propose(self, weights: Tensor, rounds: int) -> Tensor:
        """Candidates (B, b), from the residuals (B, n) after that many blocks."""

    def chooser(self, lengths: Tensor) -> Chooser:
        """For a block whose candidates have these residuals."""


@dataclass(frozen=True)
class Filtered:
    """RBRP: the largest ``keys`` of the residuals, in greedy order, while enough is left."""

    block_size: Callable[[int], int]
    filter_level: Callable[[int], float]
    keys: Callable[[Tensor], Tensor]

    def propose(self, weights: Tensor, rounds: int) -> Tensor:
        return self.keys(weights).topk(min(self.block_size(rounds), weights.shape[1])).indices

    def chooser(self, lengths: Tensor) -> Chooser:
        level = self.filter_level(lengths.shape[1]) * (1 - FILTER_SLACK)
        bar = level * lengths.sum(1, keepdim=True)

        def choose(step: int, left: Tensor) -> tuple[Tensor, Tensor] | None:
            is_wanted = (left.sum(1, keepdim=True) > bar) | (step == 0)
            if not is_wanted.any():
                return None
            return left.argmax(1, keepdim=True), is_wanted

        return choose


@dataclass(frozen=True)
class Rejecting:
    """Independent proposals, each accepted with the share of its residual that is still left."""

    block_size: Callable[[int], int]
    generator: torch.Generator | None

    def propose(self, weights: Tensor, rounds: int) -> Tensor:
        sums = weights.cumsum(1)
        shares = 1 - self._uniform((len(weights), self.block_size(rounds)))
        return torch.searchsorted(sums, shares * sums[:, -1:])

    def chooser(self, lengths: Tensor) -> Chooser:
        bars = lengths * self._uniform(tuple(lengths.shape))

        def choose(step: int, left: Tensor) -> tuple[Tensor, Tensor]:
            is_wanted = left[:, step, None] > bars[:, step, None]
            return torch.full_like(is_wanted, step, dtype=torch.int64), is_wanted

        return choose

    def _uniform(self, shape: tuple[int, ...]) -> Tensor:
        return draw(torch.rand, shape, torch.float32, _HOST, self.generator).double()


def factor_block(
    gram: Tensor, floors: Tensor, room: Tensor, rule: BlockRule
) -> tuple[Tensor, Tensor, Tensor]:
    """The kept candidates' places (B, c) and Cholesky factor (B, c, c), and which are real.

    A member keeps at most ``room``. If that is fewer than c, its factor ends in an identity.
    ``gram`` is overwritten.
    """
    lengths = gram.diagonal(dim1=1, dim2=2).real
    floors = floors.clone()
    choose = rule.chooser(lengths * (lengths > floors))
    places, rows, verdicts = [], [], []
    for step in range(gram.shape[1]):
        left = lengths * (lengths > floors)
        choice = choose(step, left)
        if choice is None or not room.any():
            break
        place, is_wanted = choice
        length = left.gather(1, place)
        is_kept = is_wanted & (length > 0) & (room > 0)
        row = gather_rows(gram, place)[:, 0] * torch.where(is_kept, length.rsqrt(), 0.0)
        gram.addcmul_(row.conj()[:, :, None], row[:, None], value=-1)
        floors.scatter_(1, place, torch.inf)
        room = room - is_kept.long()
        places.append(place)
        rows.append(row)
        verdicts.append(is_kept)
    is_kept = torch.cat(verdicts, 1)
    steps = (~is_kept).argsort(dim=1, stable=True)[:, : int(is_kept.sum(1).max())]
    order = torch.cat(places, 1).gather(1, steps)
    is_kept = is_kept.gather(1, steps)
    lower = gather_rows(gather_rows(torch.stack(rows, 1), steps).mH, order).tril()
    return order, lower + torch.diag_embed(~is_kept), is_kept
