"""The stamp and the checksum that a file of our own format carries."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from .checksums import fingerprint
from .manifest import too_new

_SEAL = "sha256"


class DamagedFile(ValueError):
    """Its message is only the cause, for the caller to add the remedy to."""


def sealed_bytes(tensors: Mapping[str, Tensor], metadata: Mapping[str, str]) -> bytes:
    """A safetensors file, with a checksum of all else in it."""
    plain = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    return bytes(safetensors.torch.save(plain, sealed(plain, metadata)))


def read_sealed(path: Path, stamp: Mapping[str, str]) -> tuple[dict[str, Any], dict[str, str]]:
    """The tensors and the metadata. ``stamp`` is the format and version that it must have."""
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
        if stamp.items() <= metadata.items():
            # From bytes, since Windows cannot replace a file that stays mapped.
            tensors = safetensors.torch.load(path.read_bytes())
            check_seal(tensors, metadata)
            return tensors, metadata
    except (SafetensorError, OSError, ValueError) as error:
        raise DamagedFile(str(error)) from None
    raise too_new(path, metadata.get("version"), metadata)


def sealed(tensors: Mapping[str, Tensor], metadata: Mapping[str, str]) -> dict[str, str]:
    return {**metadata, _SEAL: fingerprint([tensors, metadata])[0]}


def check_seal(tensors: Mapping[str, Tensor], metadata: Mapping[str, str]) -> None:
    """Files of earlier releases have no checksum, and pass."""
    rest = {name: value for name, value in metadata.items() if name != _SEAL}
    if _SEAL in metadata and sealed(tensors, rest) != metadata:
        raise ValueError("its checksum does not match")
