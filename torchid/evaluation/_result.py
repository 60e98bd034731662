"""What a comparison returns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from .._plots import axes_or_new


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Whether one arm beats another. It prints as a sentence, followed by its notes.

    Attributes:
        names: The arm in question, and the one that it is compared with.
        measure: ``"test loss"``, or ``"accuracy"`` in percentage points.
        gain: How much better the first arm is. It is NaN if every run diverged.
        interval: The gain's 95% interval, over seeds and over test rows.
        worth: How many random rows the subset is worth, if that could be told. It is no more than
            the most that were tried.
        runs: Every training, as a dict of its ``arm``, ``seed``, ``rate``, ``rows``, ``tokens``,
            ``validation`` and ``test`` errors, ``diverged``, ``seconds``, training ``curve``, and
            whether it ``counts`` or only served to tune the rate.
        others: The same comparison against each further arm, by name.
        notes: What bears on the result, such as a run that diverged.

    Example:
        >>> import torch
        >>> from torchid import evaluation
        >>> labels = torch.arange(600) % 3
        >>> rows = torch.randn(600, 8) + 2 * torch.eye(8)[labels]
        >>> one_class = range(0, 90, 3)
        >>> options = {"by": "probe", "labels": labels, "embeddings": rows, "progress": False}
        >>> evaluation.compare_subsets(None, rows, one_class, **options).verdict
        'worse'
    """

    names: tuple[str, str]
    measure: str
    gain: float
    interval: tuple[float, float]
    worth: float | None
    runs: Sequence[dict[str, Any]]
    others: Mapping[str, "Comparison"]
    notes: Sequence[str]

    @property
    def verdict(self) -> Literal["better", "worse", "unclear"]:
        """Better or worse only if the whole interval is."""
        if self.interval[0] > 0:
            return "better"
        if self.interval[1] < 0:
            return "worse"
        return "unclear"

    def sentence(self) -> str:
        """The verdict, and the first arm's measure less the second's, with its interval."""
        if math.isnan(self.gain):
            return "Unclear: under every seed both runs diverged."
        low, high = self.interval
        if self.measure == "accuracy":
            difference = f"{self.gain:+.1f} points"
            interval = f"{low:+.1f} to {high:+.1f}"
        else:
            difference = f"{-self.gain:+.3f}"
            interval = f"{-high:+.3f} to {-low:+.3f}"
        return (
            f"{self.verdict.capitalize()}: with {self.names[0]} in the place of {self.names[1]}, "
            f"the {self.measure} changes by {difference} (95% interval {interval})."
        )

    def __repr__(self) -> str:
        lines = [self.sentence(), *(other.sentence() for other in self.others.values())]
        if self.worth is not None:
            sizes = [np.mean([run["rows"] for run in runs]) for runs in self._by_arm().values()]
            if self.worth >= 0.97 * max(sizes):
                bound = "at least"
            else:
                bound = "about"
            if self.worth <= 1.03 * sizes[1] ** 2 / max(sizes):
                bound = "at most"
            lines[0] += (
                f" Its {sizes[0]:,.0f} rows are worth {bound} {self.worth:,.0f} random ones."
            )
        return "\n".join([*lines, *self.notes])

    def plot(self, axes: Any = None) -> Any:
        """Draw each run's test result against its rows; or for equal rows, its training loss.

        Returns the Matplotlib axes.
        """
        axes = axes_or_new(axes)
        arms = self._by_arm()
        if len({tuple(run["rows"] for run in runs) for runs in arms.values()}) == 1 and all(
            run["curve"] for runs in arms.values() for run in runs
        ):
            for name, runs in arms.items():
                curve = np.mean([run["curve"] for run in runs], 0)
                label = f"{name}: test loss {np.mean([run['test'] for run in runs]):.3f}"
                axes.plot(range(1, len(curve) + 1), curve, label=label)
            axes.set(xlabel="step", ylabel="training loss, mean over seeds")
        else:
            self._plot_against_rows(axes, arms)
        axes.set_title(self.sentence().partition(":")[0])
        axes.legend()
        return axes

    def _plot_against_rows(self, axes: Any, arms: dict[str, list[dict[str, Any]]]) -> None:
        line = []
        for name, runs in arms.items():
            rows, errors = (np.array([run[key] for run in runs]) for key in ("rows", "test"))
            if self.measure == "accuracy":
                values = 100 - errors
            else:
                values = errors
            axes.scatter(rows, values, s=18, alpha=0.7, label=name)
            line += [(rows.mean(), values.mean())] * name.endswith(self.names[1])
        if line:
            axes.plot(*zip(*line, strict=True), color="0.5", linewidth=1, zorder=0)
        axes.set(xlabel="distinct rows trained on", ylabel=f"{self.measure}, one dot for each seed")

    def _by_arm(self) -> dict[str, list[dict[str, Any]]]:
        arms: dict[str, list[dict[str, Any]]] = {}
        for run in (run for run in self.runs if run["counts"] and not run["diverged"]):
            arms.setdefault(run["arm"], []).append(run)
        return arms
