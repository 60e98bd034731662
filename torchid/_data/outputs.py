"""Everything that a call writes. Paths are checked before work starts, and written atomically.

A table for review and an adapter's folder may hold a person's work. A hidden record in their folder
lists what was written there, and they are replaced only if it shows that nothing has changed.
"""

import glob
import io
import json
import os
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

from .._storage.files import (
    PathLike,
    atomic_file,
    check_replaceable,
    explaining_full_disk,
    file_checksum,
    staged_directory,
    write_bytes,
)
from .tables import writing
from .tables.compression import format_suffix, is_packed
from .tables.containers import Container
from .tables.opening import TEXT_SUFFIXES, is_glob

MATRIX_SUFFIXES = (".npy", ".safetensors")
PICTURE_SUFFIXES = (".png", ".svg", ".pdf")
REVIEW_SUFFIXES = tuple(suffix for suffix in writing.SUFFIXES if suffix != ".txt")
_RECORD = ".torchid-written.json"
_FORMAT = {"format": "torchid-written", "version": 1}


class Outputs:
    """``inputs`` are files, folders or globs, which must exist. ``models`` may be hub names."""

    def __init__(self, inputs: Iterable[PathLike | None], models: Iterable[Any] = ()) -> None:
        self._inputs = [_existing(path) for path in inputs if path is not None]
        names = [Path(model).expanduser() for model in models if isinstance(model, str | Path)]
        self._models = [path.resolve() for path in names if os.path.isdir(path)]
        self._taken: dict[Path, str] = {}

    def data_file(self, option: str, path: PathLike, suffixes: Collection[str]) -> "OutputFile":
        """The one file that a call is there to write. It may replace any but an input."""
        return OutputFile(self._checked_file(option, path, suffixes), option)

    def picture(self, option: str, path: PathLike) -> "OutputFile":
        return self.data_file(option, path, PICTURE_SUFFIXES)

    def review(
        self, option: str, path: PathLike, suffixes: Collection[str] = REVIEW_SUFFIXES
    ) -> "OutputFile":
        """A table in which a person may have written notes since the last run."""
        file = OutputFile(self._checked_file(option, path, suffixes), option, job="review")
        file.check_untouched()
        return file

    def folder(self, option: str, path: PathLike, job: str, names: Iterable[str]) -> "OutputFolder":
        """``names`` are the files that would be replaced, or would not go with the new ones."""
        folder = OutputFolder(self._claimed(option, path), option, job)
        if folder.path.resolve() in self._models:
            raise ValueError(f"{option} {folder.path} holds a model that is read. Name another.")
        _check_writable(folder.path, option)
        folder.check_untouched(names)
        return folder

    def cache(self, option: str, path: PathLike) -> Path:
        """A folder that the work itself fills. No other output may lie in it."""
        folder = self._claimed(option, path)
        _check_writable(folder, option)
        self._inputs.append(folder)
        return folder

    def _claimed(self, option: str, given: PathLike) -> Path:
        path = Path(given).expanduser()
        other = self._taken.setdefault(path.resolve(), option)
        if other != option:
            raise ValueError(f"{other} and {option} name one file. Give each its own.")
        return path

    def _checked_file(self, option: str, given: PathLike, suffixes: Collection[str]) -> Path:
        path = self._claimed(option, given)
        for source in self._inputs:
            if _is_part_of(path, source):
                raise ValueError(
                    f"{option} {path} would overwrite the input {source}, or be read as a part "
                    "of it. Name another."
                )
        for model in self._models:
            if os.path.exists(path) and path.resolve().is_relative_to(model):
                raise ValueError(f"{option} {path} would overwrite a model's file. Name another.")
        suffix = format_suffix(path)
        cannot_be_packed = is_packed(path) and suffix not in TEXT_SUFFIXES
        if suffix not in suffixes or cannot_be_packed or os.path.isdir(path):
            raise ValueError(f"{option} {path} must be a file that ends in {', '.join(suffixes)}.")
        _check_writable(path.resolve().parent, option, path.name)
        check_replaceable(path)
        return path


@dataclass(frozen=True)
class OutputFile:
    path: Path
    option: str
    job: str | None = None  # With a job, it replaces only that job's own, unchanged file.

    def check_untouched(self) -> None:
        if self.job is None or not self.path.exists():
            return
        if self.path.name not in _untouched(self.path.parent, self.job, [self.path.name]):
            raise ValueError(
                f"{self.option} {self.path} may hold someone's notes: it was edited, or has "
                "another origin. Name another file, or delete this one."
            )

    @contextmanager
    def writing(self) -> Iterator[Path]:
        """A temporary path, which takes the file's place if the block succeeds."""
        with explaining_full_disk(self.path), atomic_file(self.path) as temporary:
            yield temporary
            self.check_untouched()  # It may have been edited while the work ran.
        if self.job is not None:
            _record(self.path.parent, self.job, [self.path.name])

    def write_bytes(self, content: bytes) -> None:
        with self.writing() as temporary:
            temporary.write_bytes(content)

    def write_rows(
        self,
        rows: Callable[[], Iterable[dict[str, Any]]],
        count: int,
        first_columns: list[str],
        escape_formulas: bool = False,
    ) -> None:
        """Rows of our own making. ``first_columns`` head an empty file, and fill a .txt file."""
        table = Container(str(self.path), rows, count)
        if count == 0:
            table.extent = 0, first_columns
        writer = writing.Writer(self.path, table, first_columns[0], escape_formulas)
        with self.writing() as temporary:
            writer.write(temporary, range(count))

    def write_columns(self, columns: dict[str, list[Any]]) -> None:
        names = list(columns)

        def rows() -> Iterator[dict[str, Any]]:
            for values in zip(*columns.values(), strict=True):
                yield dict(zip(names, values, strict=True))

        self.write_rows(rows, len(columns[names[0]]), names)

    def write_picture(self, draw: Callable[[Any], Any], size: Any = None) -> None:
        """``draw`` takes Matplotlib axes, and ``size`` is in inches."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=size, layout="constrained")
        draw(figure.subplots())
        stream = io.BytesIO()
        figure.savefig(stream, format=self.path.suffix[1:].lower(), dpi=150)
        self.write_bytes(stream.getvalue())


@dataclass(frozen=True)
class OutputFolder:
    path: Path
    option: str
    job: str

    def check_untouched(self, names: Iterable[str]) -> None:
        present = [name for name in names if (self.path / name).exists()]
        ours = _untouched(self.path, self.job, present)
        others = [name for name in present if name not in ours]
        if others:
            raise ValueError(
                f"{self.option} {self.path} holds {others[0]}, which was trained or edited, or "
                "comes from another job. Name another folder, or delete this one."
            )

    @contextmanager
    def writing(self) -> Iterator[Path]:
        """A temporary folder, whose files replace this job's earlier ones if the block succeeds."""
        earlier = _untouched(self.path, self.job, _read_record(self.path))
        with explaining_full_disk(self.path), staged_directory(self.path) as staging:
            yield staging
            files = [file for file in staging.rglob("*") if file.is_file()]
            names = [file.relative_to(staging).as_posix() for file in files]
            self.check_untouched(names)
        for name in earlier.difference(names):
            (self.path / name).unlink()
        _record(self.path, self.job, names)


def _read_record(folder: Path) -> dict[str, Any]:
    """A record that cannot be read vouches for nothing."""
    try:
        record = json.loads((folder / _RECORD).read_bytes())
        files = dict(record.pop("files"))
    except (OSError, ValueError, TypeError, KeyError, AttributeError):
        return {}
    if record != _FORMAT:
        return {}
    inside = folder.resolve()
    return {
        name: e for name, e in files.items() if (folder / name).resolve().is_relative_to(inside)
    }


def _untouched(folder: Path, job: str, names: Iterable[str]) -> set[str]:
    """Those of the files that this job wrote, and that are as it wrote them."""
    recorded = _read_record(folder)
    found = set()
    for name in names:
        path = folder / name
        if name in recorded and path.is_file() and recorded[name] == _entry(path, job):
            found.add(name)
    return found


def _record(folder: Path, job: str, names: list[str]) -> None:
    files = {name: e for name, e in _read_record(folder).items() if (folder / name).exists()}
    for name in names:
        files[name] = _entry(folder / name, job)
    write_bytes(folder / _RECORD, json.dumps(_FORMAT | {"files": files}, indent=1).encode())


def _entry(path: Path, job: str) -> dict[str, str]:
    return {"job": job, "sha256": file_checksum(path)}


def _existing(given: PathLike) -> Path:
    path = Path(given).expanduser()
    if not (os.path.exists(path) or (is_glob(path) and glob.glob(str(path), recursive=True))):
        raise FileNotFoundError(f"{path} does not exist. Check the path.")
    return path


def _is_part_of(path: Path, source: Path) -> bool:
    """Whether reading ``source`` would read ``path``, now or once it is written."""
    if is_glob(source):
        matches = [Path(name) for name in glob.glob(str(source), recursive=True)]
        is_matched = _matches(path.resolve().parts, source.resolve().parts)
        return is_matched or any(_is_part_of(path, match) for match in matches)
    if os.path.exists(path) and os.path.exists(source) and path.samefile(source):
        return True
    return path.resolve().is_relative_to(source.resolve())


def _matches(parts: tuple[str, ...], pattern: tuple[str, ...]) -> bool:
    """As ``glob`` would, for a path that may not exist yet."""
    if not parts or not pattern:
        return not parts and not pattern
    if pattern[0] == "**":
        return _matches(parts, pattern[1:]) or _matches(parts[1:], pattern) or len(pattern) == 1
    is_alike = parts[0] == pattern[0] or fnmatch(parts[0], pattern[0])
    return is_alike and _matches(parts[1:], pattern[1:])


def _check_writable(folder: Path, option: str, name: str = "") -> None:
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
