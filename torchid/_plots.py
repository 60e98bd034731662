"""Figures for the results' plot methods."""

from typing import Any

MOST_LABELS = 80


def axes_or_new(axes: Any, size: tuple[float, float] | None = None) -> Any:
    if axes is not None:
        return axes
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def size_for_bars(count: int) -> tuple[float, float]:
    """In inches, with room for a label beside each."""
    return 8, 1.5 + 0.16 * min(count, MOST_LABELS)
