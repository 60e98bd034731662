"""From finished trials to a comparison: paired runs, their gain and its interval."""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace

import numpy as np
from scipy import stats

from .._messages import warn
from ._result import Comparison
from ._runs import Run
from ._trials import Trials

_LEVEL = 0.975


def paired(first: Sequence[Run], second: Sequence[Run]) -> list[tuple[Run, Run]]:
    """The seeds under which both arms ran, and neither diverged."""
    pairs = zip(first, second, strict=False)
    return [pair for pair in pairs if not any(run.diverged for run in pair)]


def gain_of(
    pairs: list[tuple[Run, Run]], labels: np.ndarray, groups: np.ndarray, is_one_draw: bool
) -> tuple[float, float]:
    """How much lower the first arm's error is, and the half-width of its 95% interval.

    Seeds vary, and so would another sample of test rows, which are drawn in ``groups``. A fixed
    subset is one draw: its own luck does not average out over seeds, so it is set against the
    spread of random subsets and not only against the error of their mean.
    """
    if not pairs:
        return math.nan, math.inf
    gaps = np.array([np.subtract(other.test_errors, own.test_errors) for own, other in pairs])
    gains, count = gaps.sum(1) / labels.sum(), len(pairs)
    if count < 2:
        return float(gains.mean()), math.inf
    of_seeds = (
        stats.t.ppf(_LEVEL, count - 1) * gains.std(ddof=1) * math.sqrt(is_one_draw + 1 / count)
    )
    places = np.unique(groups, return_inverse=True)[1]
    if (size := places.max() + 1) < 2:
        return float(gains.mean()), math.inf
    residuals = np.stack([np.bincount(places, each) for each in gaps - gains[:, None] * labels])
    # What differs from seed to seed in each group is in the seeds' spread already.
    lasting = np.square(residuals.mean(0)).sum() - residuals.var(0, ddof=1).sum() / count
    of_rows = (
        stats.t.ppf(_LEVEL, size - 1)
        * math.sqrt(max(lasting, 0) * size / (size - 1))
        / labels.sum()
    )
    return float(gains.mean()), math.hypot(of_seeds, of_rows)


def worth_of(gain: float, usual: Sequence[Run], larger: Sequence[Run]) -> float | None:
    """The random rows with the same error, if that falls in line with the logarithm of the rows.

    It is bounded by the larger arm's rows, and by as many times fewer.
    """
    if not (pairs := paired(usual, larger)) or math.isnan(gain):
        return None
    rows = [np.mean([pair[side].rows for pair in pairs]) for side in (0, 1)]
    drop = np.mean([(first.test or 0) - (second.test or 0) for first, second in pairs])
    if drop <= 0:
        return None
    return float(rows[0] * (rows[1] / rows[0]) ** np.clip(gain / drop, -1, 1))


def conclude(
    trials: Trials,
    groups: np.ndarray,
    notes: list[str],
    is_one_draw: bool,
    larger: str | None = None,
) -> Comparison:
    """The first arm against each other one. ``larger`` names the arm with more random rows."""
    (own, runs), *rivals = trials.results.items()
    notes, labels = [*notes, *trials.notes], trials.learner.test_labels.numpy()
    for name, each in trials.results.items():
        if seeds := [str(run.seed) for run in each if run.diverged]:
            notes.append(
                f"With {name}, {len(seeds)} of {len(each)} run(s) diverged at the rate "
                f"{each[0].rate:g}, under seed {', '.join(seeds)}. Those seeds are left out."
            )
            warn(notes[-1])
    listed = [
        {name: value for name, value in asdict(run).items() if name != "test_errors"}
        | {"counts": counts}
        for counts, each in [
            *((True, each) for each in trials.results.values()),
            (False, trials.tuning),
        ]
        for run in each
    ]
    found = {}
    for name, theirs in rivals:
        gain, half = gain_of(paired(runs, theirs), labels, groups, is_one_draw)
        interval = (gain - half, gain + half) if half < np.inf else (-half, half)
        found[name] = Comparison(
            (own, name), trials.learner.measure, gain, interval, None, listed, {}, []
        )
    first = found.pop(rivals[0][0])
    worth = None if larger is None else worth_of(first.gain, rivals[0][1], trials.results[larger])
    if larger is not None and worth is None:
        notes.append("More random rows did no better, so a worth in rows cannot be given.")
    return replace(first, worth=worth, others=found, notes=notes)
