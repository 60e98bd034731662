"""Classes from labels."""

import heapq
from collections import Counter
from collections.abc import Sequence, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._records.values import is_missing


@dataclass(frozen=True)
class Classes:
    members: list[Tensor]
    # For each, 1 if it must have a row. With several labels a row, others may stand in for it.
    floors: list[int]
    count: int  # Of distinct labels.
    weights: Sequence[float] | None = None  # What quotas are in proportion to; by default, size.


def as_labels(labels: Any, count: int) -> list[Any]:
    """One hashable class for each row: None if it is missing, a frozenset if there are several."""
    if isinstance(labels, str) or not isinstance(labels, Sized) or getattr(labels, "ndim", 1) > 2:
        raise TypeError("labels must be a sequence with a class, or a list of them, for each row.")
    if len(labels) != count:
        raise ValueError(f"labels has {len(labels)} entries for {count} rows. Give one for each.")
    column: Any = np.asarray(labels) if hasattr(labels, "columns") else labels
    convert = next((n for n in ("to_pylist", "to_list", "tolist") if hasattr(column, n)), None)
    values = getattr(column, convert)() if convert else list(column)
    values = [value.tolist() if hasattr(value, "tolist") else value for value in values]
    if _is_indicator_matrix(values):
        values = [[column for column, flag in enumerate(row) if flag] for row in values]
    return [_as_class(value, row) for row, value in enumerate(values)]


def _is_indicator_matrix(values: list[Any]) -> bool:
    """Rows of 0 and 1, of one length. Lists of classes would not all be that."""
    width = len(values[0]) if values and isinstance(values[0], list) else 0
    return width > 1 and all(
        isinstance(row, list) and len(row) == width and all(flag in (0, 1) for flag in row)
        for row in values
    )


def _as_class(value: Any, row: int) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | set | frozenset):
        return frozenset(_as_class(item, row) for item in value) or None
    if is_missing(value):
        return None
    if not isinstance(value, str | bytes | int | float | tuple):
        raise ValueError(f"labels[{row}] is {value!r:.40}. Use a number or a string.")
    return value


def group_by_class(labels: list[Any]) -> Classes:
    required = None
    if any(isinstance(label, frozenset) for label in labels):
        labels, required = _one_class_each(labels)
    codes: dict[Any, int] = {}
    classes = torch.tensor([codes.setdefault(label, len(codes)) for label in labels])
    members = list(classes.argsort(stable=True).split(torch.bincount(classes).tolist()))
    floors = [int(required is None or label in required) for label in codes]
    return Classes(members, floors, len(frozenset().union(*required) if required else codes))


def _one_class_each(labels: list[Any]) -> tuple[list[Any], set[Any]]:
    """A few combinations that hold every label are classes. Other rows go by their rarest label."""
    sets = [label if isinstance(label, frozenset) else frozenset([label]) for label in labels]
    combinations = Counter(sets)
    counts = Counter(label for each in sets for label in each)
    waiting = [(-len(each), -n, i, each) for i, (each, n) in enumerate(combinations.items())]
    heapq.heapify(waiting)
    uncovered, required = set(counts), set()
    while uncovered:
        gain, *order, each = heapq.heappop(waiting)
        if len(each & uncovered) == -gain:
            required.add(each)
            uncovered -= each
        else:
            heapq.heappush(waiting, (-len(each & uncovered), *order, each))  # type: ignore[misc]
    rarest = {each: min(each, key=lambda c: (counts[c], repr(c))) for each in combinations}
    return [each if each in required else rarest[each] for each in sets], required


def check_room(classes: Classes, given: list[int], size: int) -> None:
    needed = sum(map(max, given, classes.floors))
    if size < needed:
        raise ValueError(
            f"size is {size}, but the {classes.count} classes in labels need at least {needed} "
            "rows. Raise size, or leave labels out."
        )
