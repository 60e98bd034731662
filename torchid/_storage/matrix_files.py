"""Telling a stored matrix from a data file, without importing torch."""

import os
from pathlib import Path
from typing import Any

_SUFFIXES = (".npy", ".safetensors", ".npz")


def holds_matrix(source: Any) -> bool:
    if not isinstance(source, str | os.PathLike):
        return False
    if not os.path.isdir(path := Path(source)):
        return path.suffix.lower() in _SUFFIXES
    if (path / "manifest.json").is_file() and b"torchid" in (path / "manifest.json").read_bytes():
        return True
    return any(file.suffix.lower() in _SUFFIXES[:2] for file in path.rglob("*.*[yYsS]"))
