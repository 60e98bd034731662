"""The stamp and the checksum that a file of our own format carries."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from .. import __version__
from .checksums import fingerprint

_SEAL = "sha256"


def too_new(path: object, version: object, fields: Mapping[str, Any]) -> ValueError:
    """A format that earlier releases cannot read names, under "needs", the first one that can."""
    needs = fields.get("needs")
    release = f"{str(needs)[:20]} or later" if needs else f"later than {__version__}"
    return ValueError(
        f"{path} has format version {version}, which torch-interpolative {__version__} cannot "
        f"read. Upgrade to a release {release}."
    )


def sealed(tensors: Mapping[str, Tensor], metadata: Mapping[str, str]) -> dict[str, str]:
    """A safetensors file's metadata, with a checksum of all else in the file."""
    return {**metadata, _SEAL: fingerprint([tensors, metadata])[0]}


def check_seal(tensors: Mapping[str, Tensor], metadata: Mapping[str, str]) -> None:
    """Files of earlier releases have no checksum, and pass."""
    rest = {name: value for name, value in metadata.items() if name != _SEAL}
    if _SEAL in metadata and sealed(tensors, rest) != metadata:
        raise ValueError("its checksum does not match")
