"""Labels in any container, as classes or as numbers."""

from collections.abc import Sequence, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .records.values import is_missing

# Numbers are classes if they are whole, and the usual one has this many rows.
_ROWS_A_CLASS = 10
_MOST_NUMBERED_CLASSES = 1000


def as_labels(labels: Any, count: int) -> list[Any]:
    """One hashable class for each row: None if it is missing, a frozenset if there are several."""
    if isinstance(labels, str) or not isinstance(labels, Sized) or getattr(labels, "ndim", 1) > 2:
        raise TypeError("labels must be a sequence with a class, or a list of them, for each row.")
    if len(labels) != count:
        raise ValueError(f"labels has {len(labels)} entries for {count} rows. Give one for each.")
    column: Any = np.asarray(labels) if hasattr(labels, "columns") else labels
    convert = next((n for n in ("to_pylist", "to_list", "tolist") if hasattr(column, n)), None)
    if convert:
        values = getattr(column, convert)()
    else:
        values = list(column)
    values = [value.tolist() if hasattr(value, "tolist") else value for value in values]
    if _is_indicator_matrix(values):
        values = [[column for column, flag in enumerate(row) if flag] for row in values]
    return [_as_class(value, row) for row, value in enumerate(values)]


def _is_indicator_matrix(values: list[Any]) -> bool:
    """Rows of 0 and 1, of one length. Lists of classes would not all be that."""
    if values and isinstance(values[0], list):
        width = len(values[0])
    else:
        width = 0
    return width > 1 and all(
        isinstance(row, list) and len(row) == width and all(flag in (0, 1) for flag in row)
        for row in values
    )


def _as_class(value: Any, row: int) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | set | frozenset):
        return frozenset(_as_class(item, row) for item in value) or None
    if is_missing(value):
        return None
    if not isinstance(value, str | bytes | int | float | tuple):
        raise ValueError(f"labels[{row}] is {value!r:.40}. Use a number or a string.")
    return value


@dataclass(frozen=True)
class Labels:
    values: Tensor  # Numbers of classes, or numbers in float64.
    usable: Tensor  # The rows that have one.
    names: Sequence[Any] | None  # Of the classes.

    @classmethod
    def of(cls, labels: Sequence[Any]) -> "Labels":
        codes = {label: number for number, label in enumerate(dict.fromkeys(labels))}
        keys = torch.tensor([codes[label] for label in labels])
        usable = (keys != codes.get(None, -1)).nonzero()[:, 0]
        numbers = _as_numbers([label for label in codes if label is not None])
        if numbers is not None:
            is_whole = bool((numbers == numbers.round()).all())
            are_few = len(numbers) <= min(len(usable) / _ROWS_A_CLASS, _MOST_NUMBERED_CLASSES)
            # Classes are numbered without gaps, where years or prices are not.
            are_dense = (
                float(numbers.max() - numbers.min()) < 2 * len(numbers) and numbers.min() <= 1
            )
            if not (is_whole and (are_few or are_dense)) and len(numbers) > 2:
                values = numbers.new_full((len(codes),), float(numbers.median()))
                values[[number for label, number in codes.items() if label is not None]] = numbers
                return cls(values[keys], usable, None)
        return cls(keys, usable, list(codes))


def _as_numbers(labels: list[Any]) -> Tensor | None:
    try:
        numbers = torch.tensor([float(label) for label in labels], dtype=torch.float64)
    except (TypeError, ValueError, OverflowError):
        return None
    if labels and numbers.isfinite().all():
        return numbers
    return None
