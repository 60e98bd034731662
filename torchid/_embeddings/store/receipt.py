"""A note of the call that filled a cache, with which the same call needs no model.

It only saves time. Where it is missing, damaged or of another call, the model checks the store.
"""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..._storage.files import write_bytes
from ..._storage.formats import read_sealed, sealed_bytes

# Hidden, so that it is never taken for a shard.
_FILE = ".receipt.safetensors"
_FORMAT = {"format": "torchid-receipt", "version": "1"}


@dataclass(frozen=True, kw_only=True)
class Receipt:
    request: str
    shards: dict[str, dict[str, Any]]  # As the manifest listed them.
    left_out: Tensor
    scores: Tensor | None = None
    seen: Tensor | None = None
    fidelity: float | None = None
    notes: list[str]
    warnings: list[str]

    @staticmethod
    def positions(rows: Iterable[int]) -> Tensor:
        return torch.tensor(sorted(rows), dtype=torch.int64)

    @classmethod
    def read(cls, folder: Path) -> "Receipt | None":
        try:
            tensors, metadata = read_sealed(folder / _FILE, _FORMAT)
            return cls(**tensors, **json.loads(metadata["state"]))
        except (ValueError, KeyError, TypeError):
            return None

    def write(self, folder: Path) -> None:
        tensors = {name: value for name, value in vars(self).items() if torch.is_tensor(value)}
        state = {name: value for name, value in vars(self).items() if name not in tensors}
        write_bytes(folder / _FILE, sealed_bytes(tensors, _FORMAT | {"state": json.dumps(state)}))
