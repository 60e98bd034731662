"""Which output of a classifier each label is trained and tested on."""

import re
from collections.abc import Sequence
from typing import Any

from .._data.labels import numbers_in_model

_GENERIC = re.compile(r"LABEL_\d+")


def outputs_for(labels: Sequence[Any], names: Sequence[str], config: Any) -> list[int] | None:
    """By the model's ``label2id``, or else the integer itself. None if neither fits its head.

    ``names`` are what the data says that its integers stand for.
    """
    label2id = getattr(config, "label2id", None)
    found = numbers_in_model(labels, label2id)
    if found is not None:
        return found
    texts = [str(label).removesuffix(".0") for label in labels]
    if not all(text.isdecimal() for text in texts):
        return None
    numbers = [int(text) for text in texts]
    by_name = numbers_in_model(names, label2id)
    if by_name is not None and max(numbers) < len(by_name):
        return [by_name[number] for number in numbers]
    if max(numbers) < getattr(config, "num_labels", len(numbers)):
        return numbers
    return None


def in_sorted_order(labels: Sequence[Any]) -> list[int]:
    """For a new head. It does not depend on the order of the rows."""
    order = sorted(labels, key=lambda label: (len(str(label)), str(label)))
    return [order.index(label) for label in labels]


def named_classes(config: Any) -> list[str]:
    """Empty if the config has only the names that transformers makes up."""
    names = [str(name) for name in getattr(config, "label2id", None) or ()]
    return [name for name in names if not _GENERIC.fullmatch(name)]
