"""What `select` returns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torch import Tensor

from .._plots import axes_or_new
from ._contact_sheet import draw_contact_sheet

if TYPE_CHECKING:
    from ._audit.result import Audit
    from ._duplicates.report import DuplicateReport


@dataclass(frozen=True, eq=False, repr=False)
class Subset(Sequence[int]):
    """Chosen rows.

    It is also a sequence of their positions, as ``torch.utils.data.Subset`` and
    ``datasets.Dataset.select`` take them.

    Attributes:
        indices: (size,) int64, distinct, on the CPU.
        weights: (size,), summing to n: how many rows of the pool are nearest to each.
            After matching, the weights that bring the sum closest, for a trainer that takes them.
        coverage: From 0 to 1: the mean over the pool of exp(−2 d² / m), where d is the
            distance to the nearest chosen row and m the pool's median squared distance.
        match: After matching, the cosine between the subset's plain sum and the sum aimed at.
        assignments: (n,), for each row, the position in ``indices`` of the one that stands for it;
            −1 for a row that was skipped.
        curve: (size,), the coverage of the first 1, 2, … rows; from a sample in a large pool.
        recall: After `deduplicate`, the estimated share of the duplicates that was found.
        fidelity: If rows were interpolated from a skeleton, the mean cosine between held-out
            rows' interpolated and true embeddings, both taken from the mean embedding.
        report: After `deduplicate_examples`, a `DuplicateReport`.
        audit: After `select_examples` on rows with answers or labels, their `Audit`.
        corrections: With ``reviewed=``, each relabelled row's new cell, by the column's name.
            `write_subset` writes them. Rows that you take by position still have the old label.
        serves: (size,), with a target, the position of its example that each row is nearest to.
        names: After `select_examples` with a target, each chosen row's id, file or line.
        served_names: The same for the examples in ``serves``.
        is_new: (size,), with earlier rounds' files as ``initial``, False for their rows.

    Example:
        >>> import torch
        >>> from torchid import data_selection
        >>> subset = data_selection.select(torch.randn(100, 8), 5)
        >>> len(torch.utils.data.Subset(range(100), subset))
        5
    """

    indices: Tensor
    weights: Tensor
    coverage: float
    _pool_view: Tensor
    _chosen_view: Tensor
    match: float | None = None
    assignments: Tensor | None = None
    curve: Tensor | None = None
    recall: float | None = None
    fidelity: float | None = None
    report: "DuplicateReport | None" = None
    audit: "Audit | None" = None
    corrections: Mapping[int, Mapping[Any, Any]] | None = None
    serves: Tensor | None = None
    names: list[str] | None = None
    served_names: list[str] | None = None
    is_new: Tensor | None = None

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, position: Any) -> Any:
        return self.indices[position].tolist()

    def __iter__(self) -> Iterator[int]:
        return iter(self.indices.tolist())

    def __repr__(self) -> str:
        pool = round(float(self.weights.double().sum()))
        if self.match is None:
            match = ""
        else:
            match = f", match={self.match:.3f}"
        return f"Subset({len(self)} of {pool} rows, coverage={self.coverage:.3f}{match})"

    def curve_table(self) -> str:
        """Coverage against size, halving from the whole subset. Where it levels off is enough."""
        curve = self._checked_curve()
        sizes = sorted({max(len(self) >> halvings, 1) for halvings in range(7)})
        lines = (f"{size:>9,}  {float(curve[size - 1]):8.3f}" for size in sizes)
        return "\n".join([f"{'rows':>9}  coverage", *lines])

    def plot_curve(self, axes: Any = None) -> Any:
        """Draw coverage against size. Returns the Matplotlib axes."""
        curve = self._checked_curve()
        axes = axes_or_new(axes)
        axes.plot(range(1, len(self) + 1), curve.numpy())
        axes.set(xlabel="rows chosen", ylabel="coverage", ylim=(0, 1))
        return axes

    def _checked_curve(self) -> Tensor:
        if self.curve is None:
            raise ValueError("This subset has no coverage curve. Make one with select.")
        return self.curve

    def plot_images(self, data: Any, axes: Any = None) -> Any:
        """Draw each chosen image of ``data`` beside a few that it stands for. Returns the axes."""
        if self.assignments is None:
            raise ValueError("This subset has no assignments. Make one with select.")
        return draw_contact_sheet(data, self.indices, self.assignments, axes_or_new(axes))

    def plot(self, axes: Any = None) -> Any:
        """Draw the pool and the chosen rows, sized by weight, on two principal components.

        Returns the Matplotlib axes.
        """
        if not len(self._pool_view):
            raise ValueError("This subset was found without embeddings, so there is none to draw.")
        axes = axes_or_new(axes)
        areas = (25 * self.weights / self.weights.mean()).clamp(4, 200).numpy()
        axes.scatter(*self._pool_view.T.numpy(), s=5, color="0.75", linewidths=0, label="pool")
        axes.scatter(*self._chosen_view.T.numpy(), s=areas, alpha=0.7, linewidths=0, label="chosen")
        axes.set(title=repr(self)[7:-1], xlabel="first component", ylabel="second component")
        axes.legend()
        return axes
