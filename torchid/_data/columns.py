"""Labels, scores, costs and embeddings from a table's columns, one for each of its rows."""

import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .records.conversion import cell
from .records.shapes import Names, listed
from .records.values import as_text, from_cell
from .tables.numeric import with_decimal_points
from .tables.table import Place, Table


def _cells(table: Table, wanted: str, option: str) -> Iterator[tuple[Place, Any]]:
    """``wanted`` is a column, or a path into one such as ``meta.source``."""
    names = table.extent[1]
    column = Names(names).path(wanted)
    is_found = False
    for place, row in table if column is not None else []:
        if isinstance(row, Mapping):
            value = cell(row, column)
        else:
            value = None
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


def read_vectors(table: Table, wanted: str) -> np.ndarray:
    vectors = np.empty((0, 0), np.float32)
    for position, (place, value) in enumerate(_cells(table, wanted, "embeddings")):
        try:
            vector = np.asarray(from_cell(value), np.float32)
        except (TypeError, ValueError):
            vector = np.empty((), np.float32)
        if position == 0 and vector.ndim == 1:
            vectors = np.empty((table.extent[0], len(vector)), np.float32)
        if vector.shape != vectors.shape[1:]:
            raise ValueError(
                f"{place}: {wanted!r} is {value!r:.40}, but each row needs a list of as many "
                "numbers. Correct or remove it."
            )
        vectors[position] = vector
    return vectors


def read_numbers(
    table: Table, wanted: str, option: str, left_out: Collection[int], decimal: str | None
) -> np.ndarray:
    def filled() -> Iterator[tuple[int, Place, Any]]:
        for position, (place, value) in enumerate(_cells(table, wanted, option)):
            if position not in left_out:
                yield position, place, value

    values = {position: value for position, _, value in filled()}
    texts = {value for value in values.values() if isinstance(value, str) and value.strip()}
    respelled = with_decimal_points(texts, decimal, f"The {option} in {wanted!r}")
    numbers = np.zeros(table.extent[0])
    for position, value in values.items():
        try:
            numbers[position] = float(respelled.get(value, value))
        except (TypeError, ValueError, OverflowError):
            numbers[position] = math.nan
    is_bad = ~np.isfinite(numbers)
    needed = "a finite number"
    if option == "costs":
        is_bad |= numbers < 0
        needed += " that is not negative"
    if is_bad.any():
        _, place, value = next(each for each in filled() if is_bad[each[0]])
        raise ValueError(
            f"{place}: {wanted!r} is {value!r:.40}, but {option} need {needed}. Correct or "
            "remove it."
        )
    return numbers


def as_numbers(values: Any, name: str, count: int) -> Tensor:
    """One finite number for each row, in float64 on the CPU."""
    try:
        if isinstance(values, Tensor):
            amounts = values.detach().cpu().double()
        else:
            if hasattr(values, "__array__"):
                plain = values
            else:
                plain = list(values)
            amounts = torch.from_numpy(np.array(plain, dtype=np.float64))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold one number for each row ({error}).") from None
    if amounts.shape != (count,):
        raise ValueError(
            f"{name} has shape {tuple(amounts.shape)} for {count} rows. Give one for each."
        )
    if not amounts.isfinite().all():
        row = int((~amounts.isfinite()).nonzero()[0])
        raise ValueError(f"{name}[{row}] is {float(amounts[row])}. Make each a finite number.")
    return amounts
