"""An answer that many rows share is a placeholder, unless a kind of prompt regularly gets it."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from ..._selection.geometry import median_squared_distance, nearest

# Answers this alike are wordings of one, such as refusals.
_ALIKE = 0.5
_LEAST_ROWS = 3
_MOST_ANSWERS = 16
_MOST_SUSPECTS = 2048
_STANDARD_ERRORS = 3.0
# Squared distances: a prompt is like another within this share of the usual one,
_SIMILAR = 0.5
# and belongs with those that were answered if they are this much nearer than the others.
_CLEARLY_NEARER = 0.75


@dataclass(frozen=True)
class SharedAnswer:
    """One that the audit suspects, with the prompts that got it and those that got another."""

    direction: Tensor
    holders: Tensor
    others: Tensor
    similar: float
    is_regular: bool  # Its prompts resemble each other, as harmful requests do.

    def excuses(self, points: Tensor, answers: Tensor, in_sample: bool) -> Tensor:
        """``answers`` are centred. No prompt is excused if a similar one was answered otherwise."""
        is_excused = torch.zeros(len(points), dtype=torch.bool)
        rows = (functional.normalize(answers) @ self.direction > _ALIKE).nonzero()[:, 0]
        if not len(rows):
            return is_excused
        to_holder = nearest(points[rows], self.holders, 1 + in_sample)[0][:, -1]
        to_other = nearest(points[rows], self.others)[0][:, 0]
        if self.is_regular:
            to_holder = _CLEARLY_NEARER * to_holder
        is_excused[rows.cpu()] = (to_other > to_holder.clamp_min(self.similar)).cpu()
        return is_excused


def suspected_answers(points: Tensor, answers: Tensor, is_suspect: Tensor) -> list[SharedAnswer]:
    """The commonest first. ``answers`` are centred."""
    directions = functional.normalize(answers)
    suspects = directions[is_suspect.nonzero()[:_MOST_SUSPECTS, 0]]
    are_alike = (suspects @ suspects.T > _ALIKE).cpu()
    similar = _SIMILAR * median_squared_distance(points)
    found = []
    for _ in range(min(_MOST_ANSWERS, len(suspects))):
        members = are_alike[are_alike.sum(1).argmax()].clone()
        if int(members.sum()) < _LEAST_ROWS:
            break
        are_alike[members] = False
        are_alike[:, members] = False
        direction = functional.normalize(suspects[members].mean(0), dim=0)
        holds = (directions @ direction > _ALIKE).cpu()
        holders = points[holds]
        others = points[~holds & ~is_suspect]
        # Otherwise it is an ordinary kind of answer, which a few rows have by mistake.
        is_mostly_suspect = 3 * int((holds & is_suspect).sum()) >= len(holders)
        if is_mostly_suspect and len(holders) >= _LEAST_ROWS and len(others):
            is_regular = _keep_together(holders, others)
            found.append(SharedAnswer(direction, holders, others, similar, is_regular))
    return found


def _keep_together(holders: Tensor, others: Tensor) -> bool:
    """Whether their nearest prompt is one of themselves more often than by chance."""
    is_own = nearest(holders, holders, 2)[0][:, 1] < nearest(holders, others)[0][:, 0]
    chance = (len(holders) - 1) / (len(holders) - 1 + len(others))
    # Neighbours come in pairs, which doubles the variance.
    error = (2 * chance * (1 - chance) / len(holders)) ** 0.5
    return float(is_own.float().mean()) > chance + _STANDARD_ERRORS * error
