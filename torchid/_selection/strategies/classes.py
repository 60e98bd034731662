"""Classes from labels."""

import heapq
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class Classes:
    members: list[Tensor]
    # For each, 1 if it must have a row. With several labels a row, others may stand in for it.
    floors: list[int]
    count: int  # Of distinct labels.
    weights: Sequence[float] | None = None  # What quotas are in proportion to; by default, size.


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
    uncovered = set(counts)
    required = set()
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
