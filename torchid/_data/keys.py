"""Keys that follow rows by their content. A store's checksums of its data are among them."""

import dataclasses
from array import array
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._storage.checksums import fingerprint, key_of
from .._storage.files import file_checksum
from . import images
from .records.exchanges import prompt_key
from .records.forms import Media, Picture, Record
from .records.shared_text import texts_of

# A prompt with this many answers, such as "Write a poem", is a task and no single question.
_TASK_ROWS = 5
_TASK_SHARE = 0.02


def checksum_of_records(records: Iterable[Record]) -> tuple[str, int]:
    """Of what the rows mean, so that their container and their other text columns may change."""
    return fingerprint(map(_meaning, records))


def _meaning(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        filled = {}
        for field in dataclasses.fields(value):
            item = getattr(value, field.name)
            if field.name not in ("place", "remarks", "class_names") and not _is_unset(item):
                filled[field.name] = _meaning(item)
        if isinstance(value, Picture | Media) and (pixels := _beyond_rgb(value.source)):
            filled["pixels"] = pixels
        return [type(value).__name__, filled]
    if isinstance(value, Path) and value.is_file():
        return file_checksum(value)
    if callable(value) and hasattr(value, "__qualname__"):
        return value.__qualname__
    if isinstance(value, tuple):
        return [_meaning(item) for item in value]
    return value


def _beyond_rgb(source: Any) -> str | None:
    """Also keeps a store that saw such an image as plain RGB from being continued."""
    if not images.is_encoded(source):
        return None
    # A sound, or an image that cannot be read: encoding it names the fault.
    with suppress(ValueError, ImportError), images.opened(source) as image:
        if images.has_more_than_rgb(image):
            return images.digest_of_pixels(image).hex()
    return None


def _is_unset(value: Any) -> bool:
    """Left out, so that a field added later changes no earlier checksum."""
    return value is None or (isinstance(value, str | tuple | dict | bool) and not value)


def prompt_keys(records: Iterable[Record]) -> Tensor:
    """For each row, a number that it shares only with the other answers to its prompt."""
    found = array("q")
    for row, record in enumerate(records):
        prompt = prompt_key(record)
        found.append(row if prompt is None else key_of(prompt))
    keys = torch.from_numpy(np.array(found, np.int64))
    return torch.where(are_tasks(keys), torch.arange(len(keys)), keys)


def are_tasks(prompts: Tensor) -> Tensor:
    _, places, counts = prompts.unique(return_inverse=True, return_counts=True)
    return counts[places] > max(_TASK_ROWS, _TASK_SHARE * len(prompts))


def text_keys(records: Iterable[Record]) -> Tensor:
    """Equal for rows with the same text. A row with no text has a key of its own."""
    keys = [key_of("\0".join(texts_of(record)) or row) for row, record in enumerate(records)]
    return torch.tensor(keys)
