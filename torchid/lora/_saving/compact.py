"""A file with an adapter's trained numbers and indices alone. The base supplies the rest."""

from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from ..._storage.checksums import fingerprint
from ..._storage.formats import DamagedFile, read_sealed, sealed_bytes
from .._layers.computed import is_sharded
from .._layers.layer import Layer
from .._layers.modes import Mode
from .._layers.modes.base import BIAS, Parts, SkeletonIndices
from .folders import file_key
from .record import as_metadata
from .state_file import own_copies

_STAMP = {"format": "torchid-compact", "version": "1"}
# One checkpoint, loaded in any two dtypes, has equal values after rounding to one of these.
_ROUNDINGS = {"base_bfloat16": torch.bfloat16, "base_float16": torch.float16}


@dataclass(frozen=True)
class Compact:
    path: Path
    parts: dict[str, Parts]  # By layer's name.
    others: dict[str, Tensor]  # As in PEFT's own file.
    metadata: dict[str, str]

    def check_base(self, layers: list[Layer]) -> None:
        own = _fingerprints([layer for layer in layers if layer.name in self.parts], self.others)
        if not any(self.metadata.get(name) == value for name, value in own.items()):
            raise ValueError(
                f"{self.path} was saved on a base with other weights, and is only right on that "
                "one. Load it there, quantised as it was. Saved from there without compact=True, "
                "it loads on any base."
            )

    def expanded(self, layer: Layer, mode: Mode, skeleton: SkeletonIndices) -> Parts:
        return mode.expanded(self.parts[layer.name], skeleton, layer.weight(), layer.scaling)


def check_can_be_compact(layers: list[Layer]) -> None:
    for layer in (each for each in layers if each.mode):
        if layer.module.merged:
            raise ValueError("An adapter is merged into the base. Call unmerge_adapter() first.")
        if any(each.is_meta or is_sharded(each) for each in layer.module.parameters()):
            raise ValueError(
                "compact=True reads the base's weights, and these are sharded or offloaded. "
                "Save without it."
            )


def write_compact(path: Path, parts: dict[Layer, Parts], plain: dict[str, Tensor]) -> None:
    """``plain`` has the tensors of PEFT's own file."""
    layers = [layer for layer in parts if layer.mode]
    replaced = {file_key(layer, which) for layer in layers for which in "AB"}
    others = {key: values for key, values in plain.items() if key not in replaced}
    tensors = dict(others)
    for layer in layers:
        assert layer.mode is not None
        own = {name: values for name, values in parts[layer].items() if name != BIAS}
        stored = layer.mode.compact(own, layer.skeleton, layer.weight(), layer.scaling)
        tensors |= {f"{layer.name}/{name}": values for name, values in stored.items()}
    metadata = _STAMP | as_metadata(layers) | _fingerprints(layers, others)
    path.write_bytes(sealed_bytes(own_copies(tensors), metadata))


def read_compact(path: Path) -> Compact:
    try:
        tensors, metadata = read_sealed(path, _STAMP)
    except DamagedFile as error:
        raise ValueError(f"{path} is damaged or cut off ({error}). Copy it again.") from None
    found = Compact(path, {}, {}, metadata)
    for key, values in tensors.items():
        name, _, part = key.rpartition("/")
        if name:
            found.parts.setdefault(name, {})[part] = values
        else:
            found.others[key] = values
    return found


def _fingerprints(layers: list[Layer], others: dict[str, Tensor]) -> dict[str, str]:
    """From the sums of the bits in each row and column, which any device finds exactly."""
    sums: dict[str, list[Tensor]] = {name: [] for name in _ROUNDINGS}
    for layer in sorted(layers, key=lambda each: each.name):
        # PEFT stores an adapted embedding itself, since it may have been resized.
        if any(key.endswith(f".{layer.name}.base_layer.weight") for key in others):
            continue
        weight = layer.weight()
        for name, dtype in _ROUNDINGS.items():
            bits = weight.to(dtype).view(torch.int16)
            sums[name] += [bits.sum(0).cpu(), bits.sum(1).cpu()]
    return {name: fingerprint(each)[0] for name, each in sums.items()}
