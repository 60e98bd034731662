"""The skeleton of an interpolated store: which rows the model sees, and what it made of them."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from ..._storage.files import write_bytes
from ..._storage.formats import check_seal, sealed, too_new

NAME = "skeleton.safetensors"
_FORMAT = {"format": "torchid-skeleton", "version": "1"}


@dataclass
class SkeletonFile:
    indices: Tensor  # The held-out rows come first.
    held_out: int
    embeddings: Tensor = field(default_factory=lambda: torch.empty(0, 0))  # Of the first rows.
    is_planned: bool = True  # Or rows near a target are still to be added.
    fidelity: float | None = None
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, folder: Path) -> "SkeletonFile":
        path = folder / NAME
        try:
            with safe_open(path, "pt") as file:
                metadata = file.metadata() or {}
            if {name: metadata.get(name) for name in _FORMAT} == _FORMAT:
                tensors: dict[str, Any] = safetensors.torch.load(path.read_bytes())
                check_seal(tensors, metadata)
                return cls(**tensors, **json.loads(metadata["state"]))
        except (SafetensorError, OSError, ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"{path} is missing or damaged ({error}). Restore it, or pass repair=True."
            ) from None
        raise too_new(path, metadata.get("version"), metadata)

    def write(self, folder: Path) -> None:
        state = dict(vars(self))
        tensors = {name: state.pop(name).contiguous() for name in ("indices", "embeddings")}
        metadata = sealed(tensors, _FORMAT | {"state": json.dumps(state)})
        write_bytes(folder / NAME, safetensors.torch.save(tensors, metadata))
