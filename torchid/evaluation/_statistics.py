"""From finished trials to a comparison: paired runs, their gain and its interval."""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from scipy import stats

from ._result import Comparison
from ._runs import Learner, Run
from ._trials import Trials

_LEVEL = 0.975


def paired(first: Sequence[Run], second: Sequence[Run]) -> list[tuple[Run, Run]]:
    """The seeds under which both arms ran, and neither diverged."""
    pairs = zip(first, second, strict=False)
    return [pair for pair in pairs if not any(run.diverged for run in pair)]


def _penalised(
    first: Sequence[Run], second: Sequence[Run], learner: Learner
) -> list[tuple[Run, Run]]:
    """A run that diverged counts as a very poor one. A seed under which both did tells nothing."""
    pairs = [pair for pair in zip(first, second, strict=False) if not all(r.diverged for r in pair)]
    if not any(run.diverged for pair in pairs for run in pair):
        return pairs
    errors = learner.errors_if_diverged()

    def scored(run: Run) -> Run:
        if run.diverged:
            return replace(run, test_errors=errors)
        return run

    return [(scored(own), scored(other)) for own, other in pairs]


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
    gains = gaps.sum(1) / labels.sum()
    count = len(pairs)
    if count < 2:
        return float(gains.mean()), math.inf
    variance_share = 1 / count  # That of the seeds' mean.
    if is_one_draw:
        variance_share += 1
    of_seeds = stats.t.ppf(_LEVEL, count - 1) * gains.std(ddof=1) * math.sqrt(variance_share)
    places = np.unique(groups, return_inverse=True)[1]
    size = places.max() + 1
    if size < 2:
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
    pairs = paired(usual, larger)
    if not pairs or math.isnan(gain):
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
    notes = [*notes, *trials.notes]
    labels = trials.learner.test_labels.numpy()
    for name, each in trials.results.items():
        seeds = [str(run.seed) for run in each if run.diverged]
        if seeds:
            notes.append(
                f"With {name}, {len(seeds)} of {len(each)} run(s) diverged at the rate "
                f"{each[0].rate:g}, under seed {', '.join(seeds)}. Each counts as twice the "
                "untrained model's loss."
            )
    counted = [run for each in trials.results.values() for run in each]
    listed = [_as_listed(run, counts=True) for run in counted]
    listed += [_as_listed(run, counts=False) for run in trials.tuning]
    found = {}
    for name, theirs in rivals:
        gain, half = gain_of(_penalised(runs, theirs, trials.learner), labels, groups, is_one_draw)
        if half < np.inf:
            interval = (gain - half, gain + half)
        else:
            interval = (-half, half)
        found[name] = Comparison(
            (own, name), trials.learner.measure, gain, interval, None, listed, {}, []
        )
    first = found.pop(rivals[0][0])
    worth = None
    if larger is not None:
        worth = worth_of(first.gain, rivals[0][1], trials.results[larger])
    if larger is not None and worth is None:
        notes.append("More random rows did no better, so a worth in rows cannot be given.")
    return replace(first, worth=worth, others=found, notes=notes)


def _as_listed(run: Run, counts: bool) -> dict[str, Any]:
    fields = asdict(run)
    del fields["test_errors"]
    return fields | {"counts": counts}
