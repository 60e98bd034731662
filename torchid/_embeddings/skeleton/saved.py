"""The skeleton of an interpolated store: which rows the model sees, and what it made of them."""

import json
from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import Tensor

from ..._storage.files import write_bytes
from ..._storage.formats import DamagedFile, read_sealed, sealed_bytes

SKELETON_FILE = "skeleton.safetensors"
_FORMAT = {"format": "torchid-skeleton", "version": "1"}


@dataclass
class SkeletonFile:
    indices: Tensor  # The held-out rows come first.
    held_out: int
    embeddings: Tensor = field(default_factory=lambda: torch.empty(0, 0))  # Of the first rows.
    is_planned: bool = True  # False while the rows near a target are still to be added.
    fidelity: float | None = None
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, folder: Path) -> "SkeletonFile":
        try:
            tensors, metadata = read_sealed(folder / SKELETON_FILE, _FORMAT)
            return cls(**tensors, **json.loads(metadata["state"]))
        except (DamagedFile, KeyError, TypeError) as error:
            raise ValueError(
                f"{folder / SKELETON_FILE} is missing or damaged ({error}). Restore it, or "
                "pass repair=True."
            ) from None

    def write(self, folder: Path) -> None:
        state = dict(vars(self))
        tensors = {name: state.pop(name) for name in ("indices", "embeddings")}
        write_bytes(
            folder / SKELETON_FILE, sealed_bytes(tensors, _FORMAT | {"state": json.dumps(state)})
        )
