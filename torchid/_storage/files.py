"""Writing that leaves either the old file or the new one, never a part."""

import errno
import filecmp
import glob
import hashlib
import io
import json
import os
import re
import secrets
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

PathLike = str | os.PathLike[str]
_JOURNAL = "swapping.json"


def _beside(path: Path) -> Path:
    return path.with_name(f".{path.name}.{os.getpid()}-{secrets.token_hex(3)}.partial")


def _remove_leftovers(path: Path) -> None:
    """What a killed process was writing in the place of ``path``."""
    for leftover in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):
        found = re.fullmatch(r"(?:(\d+)-)?[0-9a-f]+", leftover.name[len(path.name) + 2 : -8])
        if found and not (found[1] and psutil.pid_exists(int(found[1]))):
            with suppress(OSError):
                leftover.unlink()


def is_unfinished(path: Path) -> bool:
    return path.name.startswith(".staging")


def _flush(temporary: Path, path: Path) -> None:
    with temporary.open("rb+") as file:
        os.fsync(file.fileno())
    if path.exists():
        shutil.copymode(path, temporary)
        return
    # safetensors makes its files private. A plain new file shows what the user's umask gives.
    plain = temporary.with_name(f".{os.getpid()}.mode.partial")
    plain.touch()
    shutil.copymode(plain, temporary)
    plain.unlink(missing_ok=True)


@contextmanager
def atomic_file(path: PathLike) -> Iterator[Path]:
    """A temporary path that takes the place of ``path`` if the block succeeds."""
    target = Path(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    _remove_leftovers(target)
    temporary = _beside(target)
    try:
        yield temporary
        _flush(temporary, target)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def staged_directory(path: PathLike) -> Iterator[Path]:
    """A temporary folder whose files move into ``path`` once all of them are written."""
    target = Path(path)
    if target.is_file():
        raise NotADirectoryError(f"{target} is a file. Name a folder.")
    # One level down, so that what a kill leaves is not taken for a finished folder.
    outer = _beside(target / "staging")
    (staging := outer / "files").mkdir(parents=True)
    try:
        yield staging
        _swap(outer, target)
    finally:
        _roll_back(outer, target)


def _swap(outer: Path, target: Path) -> None:
    """All old files leave before a new one comes, so that the folder never holds a mixture."""
    new = outer / "files"
    old = outer / "old"
    names = [str(file.relative_to(new)) for file in sorted(new.rglob("*")) if file.is_file()]
    names = [name for name in names if not _are_equal(new / name, target / name)]
    for name in names:
        _flush(new / name, target / name)
    if len(names) > 1:
        write_bytes(outer / _JOURNAL, json.dumps(names).encode())
        for name in names:
            with suppress(FileNotFoundError):
                _move(target / name, old / name)
    for name in names:
        _move(new / name, target / name)
    (outer / _JOURNAL).unlink(missing_ok=True)


def _are_equal(new: Path, old: Path) -> bool:
    """Ranks that all save the same adapter then leave each other's files alone."""
    try:
        return filecmp.cmp(new, old, shallow=False)
    except FileNotFoundError:
        return False


def _move(source: Path, destination: Path) -> None:
    destination.parent.mkdir(parents=True, exist_ok=True)
    os.replace(source, destination)


def _roll_back(outer: Path, target: Path) -> None:
    """If this is interrupted too, it can be run again."""
    if (journal := outer / _JOURNAL).is_file():
        names = [name for name in json.loads(journal.read_bytes()) if _is_inside(name)]
        for name in (name for name in names if not (outer / "files" / name).exists()):
            os.rename(target / name, outer / "files" / name)
        for name in (name for name in names if (outer / "old" / name).exists()):
            os.rename(outer / "old" / name, target / name)
    shutil.rmtree(outer, ignore_errors=True)


def _is_inside(name: str) -> bool:
    return not Path(name).is_absolute() and ".." not in Path(name).parts


def restore_directory(path: PathLike) -> bool:
    """Put back the old files, if a process was killed in the midst of `staged_directory`'s swap."""
    journals = list(Path(path).glob(f".staging.*/{_JOURNAL}"))
    for journal in journals:
        # A later save that ran to its end has put all of these names in place.
        if not all(Path(path, name).exists() for name in json.loads(journal.read_bytes())):
            _roll_back(journal.parent, Path(path))
            return True
    return False


@contextmanager
def explaining_full_disk(path: PathLike, comfort: str = "") -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        cause = f"The disk is full or over its limit while writing {path} ({error.strerror})."
        raise OSError(error.errno, f"{cause} {comfort}Free some space and run again.") from error


class _Scratch(io.FileIO):
    def write(self, content: Any) -> int:
        with explaining_full_disk(tempfile.gettempdir(), "TMPDIR names another temporary folder. "):
            return super().write(content)


def scratch_file(owner: object) -> io.BufferedRandom:
    """An unnamed file that lasts as long as ``owner``, and says so if its folder is full."""
    with tempfile.TemporaryFile(buffering=0) as file:
        raw = _Scratch(os.dup(file.fileno()), "r+")
    weakref.finalize(owner, raw.close)
    return io.BufferedRandom(raw)


def write_bytes(path: Path, content: bytes) -> None:
    with explaining_full_disk(path), atomic_file(path) as temporary:
        temporary.write_bytes(content)


def file_checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def check_replaceable(path: Path) -> None:
    """Windows cannot replace a file that is open or mapped. Moving it onto itself shows that."""
    try:
        if os.path.isfile(path):
            os.replace(path, path)
    except PermissionError:
        raise PermissionError(
            f"{path} cannot be replaced: a program has it open, or an earlier result still maps "
            "it. Close or delete that, or name another file."
        ) from None


def natural_order(path: Path) -> list[int | str]:
    """part-2 comes before part-10."""
    return [int(s) if i % 2 else s for i, s in enumerate(re.split(r"([0-9]+)", str(path)))]
