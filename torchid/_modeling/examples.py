"""A record as one model takes it: unpadded tensors, and what became of it on the way."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._data.tables.table import Place

IGNORED = -100
ModelInputs = dict[str, Tensor]
Span = tuple[int, int]


@dataclass
class Example:
    tensors: ModelInputs
    # A processor's outputs with a batch's layout already. Such an example runs on its own.
    whole: ModelInputs = field(default_factory=dict)
    place: Place = field(default=Place(None, "data", 0))
    remarks: tuple[str, ...] = ()
    uncut_length: int = 0
    # What survived the cut, for a model that tokenizes on its own and for showing to the user.
    source: Any = None
    answers: list[Span] | None = None
    # If it was cut, the stretches of its whole text, whose features are averaged in its place.
    windows: "list[Example]" = field(default_factory=list)

    @property
    def length(self) -> int:
        return len(self.tensors.get("input_ids", ()))

    @property
    def was_cut(self) -> bool:
        return self.uncut_length > self.length


def as_numbers(value: Any) -> Tensor | None:
    if isinstance(value, Tensor):
        return value.detach().cpu()
    try:
        is_nested = getattr(value, "dtype", None) == "O"
        array = np.array([np.asarray(item) for item in value] if is_nested else value)
    except (ValueError, TypeError):
        return None
    if array.dtype.kind == "u" and array.itemsize > 1:
        array = array.astype(np.int64)  # Torch has few operations for these.
    if array.dtype.kind in "biuf":
        return torch.from_numpy(array)
    return None
