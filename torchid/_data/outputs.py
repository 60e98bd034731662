"""Checks on paths, made before any slow work."""

import glob
import os
import tempfile
from collections.abc import Collection
from pathlib import Path

from .tables.compression import format_suffix, is_packed
from .tables.opening import TEXT_SUFFIXES, is_glob

MATRIX_SUFFIXES = (".npy", ".safetensors")
PICTURE_SUFFIXES = (".png", ".svg", ".pdf")


def check_inputs(*paths: Path | None) -> list[Path]:
    """The files that exist under these names and globs."""
    found: list[Path] = []
    for path in (path for path in paths if path is not None):
        matches = glob.glob(str(path), recursive=True) if is_glob(path) else [path]
        if not (matches and os.path.exists(matches[0])):
            raise FileNotFoundError(f"{path} does not exist. Check the path.")
        found += map(Path, matches)
    return found


def check_output(path: Path, option: str, suffixes: Collection[str], inputs: list[Path]) -> None:
    for source in inputs:
        if (path.exists() and source.exists() and path.samefile(source)) or (
            path.resolve().is_relative_to(source.resolve())
        ):
            raise ValueError(f"{option} {path} would overwrite the input {source}. Name another.")
    suffix = format_suffix(path)
    if suffix not in suffixes or path.is_dir() or (is_packed(path) and suffix not in TEXT_SUFFIXES):
        raise ValueError(f"{option} {path} must be a file that ends in {', '.join(suffixes)}.")
    check_writable(path.resolve().parent, option, path.name)


def check_writable(folder: Path, option: str, name: str = "") -> None:
    """By a trial, since permissions say nothing of a read-only disk or a name that is too long."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    try:
        tempfile.NamedTemporaryFile(
            prefix=f".{name}.{os.getpid()}", suffix=".partial", dir=existing
        ).close()
    except OSError as error:
        raise PermissionError(
            f"{existing} is not a folder that can be written ({error.strerror}). Change {option}."
        ) from None
