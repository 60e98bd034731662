"""From finished trials to a comparison."""

from dataclasses import asdict, replace

import numpy as np

from .._warnings import warn
from ._result import Comparison
from ._statistics import gain_of, paired, worth_of
from ._trials import Trials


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
