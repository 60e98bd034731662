"""A checksum of nested values. It is part of the embedding store's format."""

import hashlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor


def fingerprint(values: Iterable[Any]) -> tuple[str, int]:
    """The SHA-256 of the values in order, and how many there were."""
    digest = hashlib.sha256()
    count = 0
    for value in values:
        _absorb(digest, value)
        count += 1
    return digest.hexdigest(), count


def key_of(value: object) -> int:
    """An int64 for a text or a plain value. It is the same in every process, unlike ``hash``."""
    if type(value) is str:
        text = value
    else:
        text = repr(value)
    digest = hashlib.blake2b(text.encode("utf-8", "surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)


def _absorb(digest: Any, value: Any) -> None:
    def write(kind: str, data: Any) -> None:
        digest.update(f"{kind}:{len(data)}:".encode())
        digest.update(data)

    if isinstance(value, str):
        write("text", value.encode("utf-8", "surrogatepass"))
    elif isinstance(value, Tensor) and not value.is_meta:
        flat = value.detach().cpu().resolve_conj().contiguous().flatten()
        flat = flat.as_strided((len(flat),), (1,))
        write(f"{value.dtype}{tuple(value.shape)}", flat.view(torch.uint8).numpy())
    elif hasattr(value, "getbands"):
        write(f"image{value.size}", value.convert("RGB").tobytes())
    elif isinstance(value, np.ndarray) and value.dtype != object:
        write(f"{value.dtype}{value.shape}", value.tobytes())
    elif isinstance(value, Mapping):
        write("mapping", b"")
        _absorb(digest, sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, list | tuple | np.ndarray):
        if all(type(item) is int for item in value):
            write("integers", repr(list(value)).encode())
            return
        write(f"sequence{len(value)}", b"")
        for item in value:
            _absorb(digest, item)
    else:
        # The default repr holds an address, which differs from run to run.
        plain = type(value).__repr__ is object.__repr__
        write("other", (type(value).__name__ if plain else repr(value)).encode())
