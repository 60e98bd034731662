"""Telling a stored matrix from a data file, without importing torch."""

import os
from pathlib import Path
from typing import Any

_SUFFIXES = (".npy", ".safetensors", ".npz")
_OPENING = b'{\n "data_fingerprint"'


def holds_matrix(source: Any) -> bool:
    if not isinstance(source, str | os.PathLike):
        return False
    if not os.path.isdir(path := Path(source)):
        return path.suffix.lower() in _SUFFIXES
    if (manifest := path / "manifest.json").is_file():
        content = manifest.read_bytes()
        # A store's own may be cut off before its name.
        if b"torchid" in content or _OPENING.startswith(content[: len(_OPENING)]):
            return True
    return any(file.suffix.lower() in _SUFFIXES[:2] for file in path.rglob("*.*[yYsS]"))
