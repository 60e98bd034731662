"""Where to cut, from the scores of decoys: rows that were given another row's answer.

A wrong row scores as a decoy does. So the share of wrong rows is at most the share of all rows
below any score, over the share of decoys below it. The cut is where a row becomes more likely
wrong than right.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

# The shares of the decoys at which rows are counted.
_LEVELS = (0.01, 0.1, 0.2, 0.3, 0.5)
_NEARLY_EMPTY = 0.15
# A row's own answer must beat a decoy this often, or nothing can be told.
_LEAST_WINS = 0.65
_STANDARD_ERRORS = 3.0
# How many right rows it is worth losing to find a wrong one. Decoys from nearby rows are much like
# hard rows that are right, so they call for more caution.
WORTH = 1.5
NEARBY_WORTH = 0.75


@dataclass(frozen=True)
class Cut:
    value: float  # A row below it is flagged.
    spread: float  # Of the decoys' scores.
    is_predictable: bool
    slope: float  # Of the log-odds that a row is right, against its score.

    @classmethod
    def unpredictable(cls) -> "Cut":
        return cls(0.0, 1.0, False, 0.0)

    @classmethod
    def of(cls, scores: Tensor, decoys: Tensor, beaten: Tensor, worth: float) -> "Cut":
        """``beaten`` is, for each decoy, whether the row's own answer scored higher."""
        scores = scores.cpu().sort().values
        decoys = decoys.cpu().sort().values
        if len(decoys) < 2 or not len(scores):
            return cls.unpredictable()
        spread = float(decoys.std()) or 1.0
        lead = float(beaten.float().mean()) - 0.5
        rows = min(len(scores), len(decoys))
        is_predictable = lead >= max(_LEAST_WINS - 0.5, _STANDARD_ERRORS / 2 / math.sqrt(rows))
        value = max(_by_mixture(scores, decoys, worth), _by_gap(scores, decoys))
        # As between two normal laws of one variance.
        variance = (spread**2 + float(scores.var(correction=0))) / 2
        slope = max(float(scores.median() - decoys.median()) / variance, 1 / spread)
        return cls(value, spread, is_predictable, slope)

    def chances(self, scores: Tensor) -> Tensor:
        """That each is wrong. At the cut, the odds are those at which flagging pays."""
        return torch.sigmoid(self.slope * (self.value - scores) - math.log(WORTH))

    def confidences(self, scores: Tensor) -> Tensor:
        """From 0 to 1, and a half at the cut."""
        values = torch.sigmoid((scores - self.value) / self.spread)
        if self.is_predictable:
            return values
        return values.clamp_min(0.5)


def _by_mixture(scores: Tensor, decoys: Tensor, worth: float) -> float:
    marks = decoys[(torch.tensor(_LEVELS) * len(decoys)).long()]
    shares = torch.searchsorted(decoys, marks, right=True) / len(decoys)
    below = torch.searchsorted(scores, marks, right=True)
    # Rows below nearly all decoys, such as wild numbers, are wrong but say nothing of the rest.
    wild = below[0]
    widths = (shares[1:] - shares[0]).clamp_min(1e-3)
    below = below[1:] - wild
    # Each count is raised by its noise, or the least of them would lean low.
    wrong = float((below / widths)[((below + below.sqrt()) / widths).argmin()])
    ranks = torch.arange(1, len(scores) + 1)
    levels = torch.searchsorted(decoys, scores, right=True) / len(decoys)
    gains = (1 + worth) * (ranks.minimum(wild) + wrong * (levels - shares[0]).clamp_min(0)) - ranks
    if float(gains.max()) <= 0:
        return min(float(scores[0]), float(marks[1]))
    last = int(gains.argmax())
    return float(scores[last : last + 2].mean())


def _by_gap(scores: Tensor, decoys: Tensor) -> float:
    """Faults may be milder than decoys, and still lie apart from the rows that are right."""
    low = float(decoys.median())
    high = float(scores.median())
    thirds = torch.tensor([2 * low + high, low + 2 * high]).to(scores) / 3
    below, up_to_gap = torch.searchsorted(scores, thirds).tolist()
    is_gap = low < high and below and up_to_gap - below <= _NEARLY_EMPTY * below
    if is_gap:
        return (low + high) / 2
    return -math.inf
