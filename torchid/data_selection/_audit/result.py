"""What an audit returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ..._plots import axes_or_new


@dataclass(frozen=True, eq=False, repr=False)
class Audit:
    """The rows whose label or answer seems wrong.

    Attributes:
        scores: (n,), from 0 to 1, on the CPU. Higher is better, so it can be passed to `select` as
            ``scores``. A row that could not be judged has at least a half.
        flagged: The positions of the rows below the cut, the worst first.
        cut: The score below which rows are flagged. It is a half, unless a share was asked for.
        reasons: For each flagged row, why, in words.
        likely: For each flagged row, the label or number that similar rows have, or None.
        neighbours: (flagged, 2), the nearest rows that were not flagged and have another answer.
            It is −1 where there are none, and beyond the worst 10,000 rows.
        unknown: The positions of the rows that could not be judged, such as a rare class's.
        notes: What could not be audited, and why.
        probabilities: (n,), the estimated chance that each row is wrong. Their sum estimates how
            many are. A row that could not be judged has the others' mean.
        doubtful: The rows that were kept although they share an answer, such as a refusal,
            because no similar prompt was answered otherwise.
        dropped: With ``reviewed=``, the rows that the review drops. Otherwise it is None.
        corrections: For each row that the review relabels, its new cell, by the column's name.

    Example:
        >>> import torch
        >>> from torchid import data_selection
        >>> classes = torch.arange(200) % 2
        >>> rows = torch.randn(200, 8) + 4 * classes[:, None]
        >>> classes[7] = 0
        >>> data_selection.audit(rows, classes).likely
        [1]
    """

    scores: Tensor
    flagged: Tensor
    cut: float
    reasons: Sequence[str]
    likely: Sequence[Any]
    neighbours: Tensor
    unknown: Tensor
    notes: Sequence[str] = ()
    probabilities: Tensor = field(kw_only=True)
    doubtful: Sequence[int] = ()
    dropped: Sequence[int] | None = None
    corrections: Mapping[int, Mapping[Any, Any]] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """One that version 0.2.0 pickled has only scores, which then stand in for the chances."""
        vars(self).update({"probabilities": 1 - state["scores"], "corrections": {}} | state)

    @property
    def kept(self) -> list[int]:
        """The rows that were not flagged; or after a review, those that it did not drop."""
        if self.dropped is None:
            gone = set(self.flagged.tolist())
        else:
            gone = set(self.dropped)
        return [row for row in range(len(self.scores)) if row not in gone]

    def __repr__(self) -> str:
        count = len(self.flagged)
        total = len(self.scores)
        if len(self.unknown):
            unknown = f", {len(self.unknown):,} not judged"
        else:
            unknown = ""
        return f"Audit({count:,} of {total:,} rows flagged{unknown})"

    def plot(self, axes: Any = None) -> Any:
        """Draw the scores and the cut. Returns the Matplotlib axes."""
        axes = axes_or_new(axes)
        is_flagged = self.scores.new_zeros(len(self.scores)).bool()
        is_flagged[self.flagged] = True
        parts = [self.scores[is_flagged].numpy(), self.scores[~is_flagged].numpy()]
        style = {"color": ["firebrick", "0.7"], "label": ["flagged", "kept"], "stacked": True}
        axes.hist(parts, bins=50, range=(0, 1), log=True, **style)
        axes.axvline(self.cut, color="black", linestyle="--", linewidth=1, label="cut")
        axes.set(title=repr(self)[6:-1], xlabel="score (higher is better)", ylabel="rows")
        axes.legend()
        return axes
