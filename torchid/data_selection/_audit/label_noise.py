"""How many labels are wrong, and which, from each row's prediction by the other rows.

Two estimates meet here. A mixture model finds labels that were flipped whatever the input was. It
cannot see mistakes near a border, which look like the classifier's own doubt. Confident learning's
count (Northcutt, Jiang, Chuang 2021) holds those too, along with some rows that are merely hard.
"""

from dataclasses import dataclass, replace

import torch
from scipy.optimize import brentq
from torch import Tensor
from torch.nn import functional

_STEPS = 20
_NEWTON_STEPS = 8
_SHARPNESS = (0.1, 200.0)
# A class's flips are taken to go anywhere, until it has shown about this many.
_PRIOR_FLIPS = 2.0
_MOST_WRONG = 0.6
# With this many rows a class, half of the confident disagreements are the classifier's own errors.
_ROWS_FOR_HALF = 10
# They are fewer where it expects to get less than this share wrong.
_MUCH_DOUBT = 0.08
# Where classes overlap, the count misses about this share of the mistakes.
_UNCOUNTED = 0.05
_FAR = 50.0


@dataclass(frozen=True)
class NoiseModel:
    """``predicted`` is (n, classes) throughout, and ``given`` (n,) holds each label's column."""

    sharpness: float  # Turns predictions into the true class's logits.
    flips: Tensor  # (given, true): the chance of each label, for each true class.
    shift: float = 0.0  # Added to the log-odds, if mistakes near borders are as many as counted.
    cut: float = 0.0  # The log-odds above which a row is flagged.

    @classmethod
    def fit(
        cls, predicted: Tensor, given: Tensor, is_judged: Tensor
    ) -> tuple["NoiseModel", Tensor]:
        """Also returns these rows' log-odds of being wrong."""
        plain = _sharpness(predicted, given)
        model, odds = _mixture(predicted, given, plain)
        judged = odds[is_judged].sort(descending=True).values
        rows_a_class = len(given) / predicted.shape[1]
        doubt = 1 - float((model.sharpness * predicted).softmax(1).amax(1).mean())
        overlap = min(doubt / _MUCH_DOUBT, 1)
        own_errors = overlap * _ROWS_FOR_HALF / (rows_a_class + _ROWS_FOR_HALF)
        trust = (1 + overlap * _UNCOUNTED) * (1 - own_errors)
        counted = _confidently_wrong((plain * predicted).softmax(1), given, is_judged)
        flipped = float(judged.sigmoid().sum())
        wrong = min(max(flipped, trust * counted), len(judged) - 1)
        count = max(round(wrong), int((judged > 0).sum()))
        cut = 0.0
        if 0 < count < len(judged):
            cut = min(float(judged[count - 1 : count + 1].mean()), 0.0)
        return replace(model, shift=_shift_for(judged, wrong), cut=cut), odds

    def log_odds(self, predicted: Tensor, given: Tensor) -> Tensor:
        return _log_odds(self.sharpness * predicted + self.flips[given].log(), given)

    def chances(self, odds: Tensor) -> Tensor:
        """The mean of the two estimates, since the data cannot tell which holds."""
        return (odds.sigmoid() + (odds + self.shift).sigmoid()) / 2


def _sharpness(predicted: Tensor, given: Tensor) -> float:
    """That under which the given labels are likeliest, if all are right."""
    labels = functional.one_hot(given, predicted.shape[1]).to(predicted)
    spread = predicted.amax(1) - predicted.mean(1)
    sharpness = 3 / max(float(spread.mean()), 1e-3)
    for _ in range(_NEWTON_STEPS):
        sharpness = _sharpened(sharpness, predicted, (sharpness * predicted).softmax(1), labels)
    return sharpness


def _sharpened(sharpness: float, predicted: Tensor, shares: Tensor, classes: Tensor) -> float:
    """One of Newton's steps, from the ``shares`` that it gives now towards ``classes``."""
    means = (shares * predicted).sum(1)
    variance = float(((shares * predicted.square()).sum(1) - means.square()).sum())
    step = float((classes * predicted).sum() - means.sum()) / max(variance, 1e-6)
    least, most = _SHARPNESS
    return min(max(sharpness + step, sharpness / 2, least), most)


def _mixture(predicted: Tensor, given: Tensor, sharpness: float) -> tuple[NoiseModel, Tensor]:
    """By expectation maximisation."""
    count, classes = predicted.shape
    same = torch.eye(classes)

    def even_flips(share: float) -> Tensor:
        return same * (1 - share) + (1 - same) * share / (classes - 1)

    sharpness *= 1.3  # Noise has flattened it.
    own_flips = even_flips(0.1)[given]
    for _ in range(_STEPS):
        shares = (sharpness * predicted).softmax(1)
        true = functional.normalize(shares * own_flips, p=1, eps=1e-30)
        sharpness = _sharpened(sharpness, predicted, shares, true)
        joint = torch.zeros(classes, classes).index_add_(0, given, true)
        wrong = min((count - float(joint.trace()) + 1) / (count + 2), _MOST_WRONG)
        joint += even_flips(wrong) * _PRIOR_FLIPS / wrong
        # Without its own count, or a lone disagreement would be its own proof.
        own_flips = (joint[given] - true).clamp_min(1e-12) / (joint.sum(0) - true)
    odds = _log_odds(sharpness * predicted + own_flips.log(), given)
    return NoiseModel(sharpness, joint / joint.sum(0)), odds


def _log_odds(logits: Tensor, given: Tensor) -> Tensor:
    others = logits.scatter(1, given[:, None], -torch.inf).logsumexp(1)
    return others - logits.gather(1, given[:, None])[:, 0]


def _confidently_wrong(shares: Tensor, given: Tensor, is_judged: Tensor) -> float:
    """Rows that reach another class's usual confidence, scaled up from the rows that reach any."""
    classes = shares.shape[1]
    own = shares.gather(1, given[:, None])[:, 0]
    usual = torch.zeros(classes).index_add_(0, given, own) / given.bincount(minlength=classes)
    is_reached = shares >= usual
    is_counted = is_reached.any(1) & is_judged
    if not is_counted.any():
        return 0.0
    differs = shares.masked_fill(~is_reached, -1).argmax(1) != given
    return float(differs[is_counted].float().mean()) * int(is_judged.sum())


def _shift_for(odds: Tensor, wrong: float) -> float:
    """That which makes the chances sum to ``wrong``."""

    def excess(shift: float) -> float:
        return float((odds.double() + shift).sigmoid().sum()) - wrong

    if excess(0) >= 0:
        return 0.0
    if excess(_FAR) <= 0:
        return _FAR
    return float(brentq(excess, 0, _FAR, xtol=1e-3))
