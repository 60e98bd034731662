"""Checksums that tell whether a stored embedding run is being continued with the same inputs.

They are part of the store's format: changing one makes every unfinished store unusable.
"""

import dataclasses
import hashlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..._data.records.forms import Record
from ..._modeling.placement import offloaded_values
from ..._modeling.view import ModelView
from ..._storage.checksums import fingerprint


def of_records(records: Iterable[Record]) -> tuple[str, int]:
    """Of what the rows mean, so that their container and their other text columns may change."""
    return fingerprint(map(_meaning, records))


def _meaning(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        fields = (f.name for f in dataclasses.fields(value) if f.name not in ("place", "remarks"))
        filled = {n: v for n in fields if not _is_unset(v := getattr(value, n))}
        return [type(value).__name__, {name: _meaning(item) for name, item in filled.items()}]
    if isinstance(value, Path) and value.is_file():
        with value.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    if callable(value) and hasattr(value, "__qualname__"):
        return value.__qualname__
    return [_meaning(item) for item in value] if isinstance(value, tuple) else value


def _is_unset(value: Any) -> bool:
    """Left out, so that a field added later changes no earlier checksum."""
    return value is None or (isinstance(value, str | tuple | dict | bool) and not value)


def of_weights(
    view: ModelView,
    settings: dict[str, Any],
    with_offloaded: bool = True,
    dtype: torch.dtype | None = None,
) -> str:
    """A pooler is often absent from a checkpoint, and then random at every load.

    With ``dtype``, it is the checksum that the model would have if it were loaded in that one.
    """
    with_pooler = settings["kind"] != "features" or settings["layer"] is not None
    model = (view if with_pooler else view.backbone()).model
    readers = offloaded_values(model) if with_offloaded else {}

    def values(name: str, tensor: Tensor) -> Tensor:
        tensor = readers[name]().to(tensor.dtype) if name in readers else tensor
        # PEFT keeps an adapter in float32.
        is_cast = dtype is not None and tensor.dtype == view.dtype and "lora_" not in name
        return tensor.to(dtype) if is_cast else tensor

    return fingerprint(
        (name, values(name, tensor))
        for name, tensor in model.state_dict().items()
        if with_pooler or "pooler." not in name
    )[0]


def of_tokenizer(tokenizer: Any) -> str | None:
    if hasattr(tokenizer, "get_vocab"):
        options = ("chat_template", "eos_token", "truncation_side", "do_lower_case")
        vocabulary = sorted(tokenizer.get_vocab().items())
        return fingerprint([repr(vocabulary), *(getattr(tokenizer, o, None) for o in options)])[0]
    return None if tokenizer is None else type(tokenizer).__name__
