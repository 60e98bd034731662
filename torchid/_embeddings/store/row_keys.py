"""Keep a cache's embeddings when rows are added to its data, or removed, or reordered."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..._data.keys import checksum_of_records
from ..._data.records.forms import Record
from ..._storage.files import write_bytes
from ..._storage.formats import read_sealed, sealed_bytes
from ..._storage.manifest import Manifest

# Hidden, so that it is never taken for a shard.
KEYS_FILE = ".rows.safetensors"
_FORMAT = {"format": "torchid-row-keys", "version": "1"}
# With fewer rows in common it is other data, and its cache is not written over.
_LEAST_COMMON = 0.5


def keys_of(records: Iterable[Record]) -> Tensor:
    keys = (int(checksum_of_records([record])[0][:15], 16) for record in records)
    return torch.from_numpy(np.fromiter(keys, np.int64))


def write_keys(folder: Path, keys: Tensor, manifest: Manifest) -> None:
    stamp = _FORMAT | {"data": manifest.data_fingerprint}
    write_bytes(folder / KEYS_FILE, sealed_bytes({"keys": keys}, stamp))


def read_keys(folder: Path, stored: Manifest) -> Tensor | None:
    """None where an earlier release wrote the store, or the file is not of these rows."""
    try:
        tensors, _ = read_sealed(folder / KEYS_FILE, _FORMAT | {"data": stored.data_fingerprint})
    except ValueError:
        return None
    return tensors["keys"]


def places_among(keys: Tensor, others: Tensor) -> Tensor:
    """Each key's position in ``others``, or −1."""
    ordered, order = others.sort(stable=True)
    places = torch.searchsorted(ordered, keys).clamp_max(len(others) - 1)
    return torch.where(ordered[places] == keys, order[places], -1)


def is_an_edit(old: Tensor, new: Tensor) -> bool:
    shares = (torch.isin(old, new), torch.isin(new, old))
    return all(float(each.float().mean()) >= _LEAST_COMMON for each in shares)
