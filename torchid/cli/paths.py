"""Checks on paths, made before any slow work."""

import os
from collections.abc import Collection
from pathlib import Path


def holds_matrix(path: Path) -> bool:
    return path.is_dir() or path.suffix.lower() in (".npy", ".safetensors")


def check_inputs(*paths: Path | None) -> list[Path]:
    given = [path for path in paths if path is not None]
    for path in given:
        if not path.exists():
            raise FileNotFoundError(f"{path} does not exist. Check the path.")
    return given


def check_output(path: Path, option: str, suffixes: Collection[str], inputs: list[Path]) -> None:
    for source in inputs:
        if (path.exists() and source.exists() and path.samefile(source)) or (
            path.resolve().is_relative_to(source.resolve())
        ):
            raise ValueError(f"{option} {path} would overwrite the input {source}. Name another.")
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise ValueError(f"{option} {path} must be a file that ends in {', '.join(suffixes)}.")
    check_writable(path.resolve().parent, option)


def check_writable(folder: Path, option: str) -> None:
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        raise PermissionError(f"{existing} is not a folder that can be written. Change {option}.")
