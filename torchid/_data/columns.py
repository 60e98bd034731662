"""Labels, scores and costs from a table's columns, one for each of its rows."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from .records.conversion import cell
from .records.shapes import Names, listed
from .records.values import as_text, from_cell
from .tables.table import Place, Table


def has_column(table: Table, wanted: str) -> bool:
    return Names(table.extent[1]).path(wanted) is not None


def _cells(table: Table, wanted: str, option: str) -> Iterator[tuple[Place, Any]]:
    """``wanted`` is a column, or a path into one such as ``meta.source``."""
    names = table.extent[1]
    column, is_found = Names(names).path(wanted), False
    for place, row in table if column is not None else []:
        value = cell(row, column) if isinstance(row, Mapping) else None
        is_found = is_found or value is not None or not isinstance(column, tuple)
        yield place, value
    if not is_found:
        raise ValueError(
            f"{table.name} has no column {wanted!r}. Set {option}= (--{option}) to one of "
            f"{listed(names)}."
        )


def read_labels(table: Table, wanted: str) -> np.ndarray:
    """A list in a cell is several labels."""
    labels = np.empty(table.extent[0], object)
    distinct: dict[Any, Any] = {}  # Rows share their class's one object.
    for position, (_, raw) in enumerate(_cells(table, wanted, "labels")):
        value = from_cell(raw.tolist() if hasattr(raw, "tolist") else raw)
        is_several = isinstance(value, list)
        label = frozenset(map(as_text, value)) if is_several else as_text(raw).strip()
        labels[position] = distinct.setdefault(label, label or None)
    return labels


def read_numbers(table: Table, wanted: str, option: str, left_out: Collection[int]) -> np.ndarray:
    numbers, least = np.zeros(table.extent[0]), 0 if option == "costs" else -np.inf
    for position, (place, value) in enumerate(_cells(table, wanted, option)):
        try:
            number = 0 if position in left_out else float(value)
        except (TypeError, ValueError, OverflowError):
            number = np.nan
        if not (abs(number) < np.inf and number >= least):
            sign = " that is not negative" * (least == 0)
            raise ValueError(
                f"{place}: {wanted!r} is {value!r:.40}, but {option} need a finite number{sign}, "
                "with a point for decimals. Correct or remove it."
            )
        numbers[position] = number
    return numbers
