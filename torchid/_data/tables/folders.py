"""Many files as one table: shards, a glob, a `save_to_disk` folder, or images and sounds."""

import json
import os
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator
from itertools import chain
from operator import eq
from pathlib import Path
from typing import Any

from ..._storage.files import natural_order
from .compression import format_suffix
from .table import Place, Row, Table

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".webp", ".bmp", ".gif", ".tif", ".tiff", ".ppm")
AUDIO_SUFFIXES = (".wav", ".flac", ".ogg", ".mp3", ".opus")
_NOT_DATA = re.compile(r"(readme|licen[cs]e|dataset_infos?|manifest)\b", re.IGNORECASE)
_SPLIT = re.compile(r"(?<![a-z])(train|test|val|dev|eval)(?:ing|id|idation)?(?![a-z])")
Opener = Callable[[Path], Table]


class Shards(Table):
    def __init__(self, name: object, parts: list[Table]) -> None:
        self.name = str(name)
        self.parts = parts
        self.format = f"{len(parts)} {parts[0].format} file(s)"

    def __iter__(self) -> Iterator[Row]:
        for part in self.parts:
            for row in part:
                self.bare = part.bare
                yield row

    def batches(self, with_any_index: bool = False) -> Iterator[Any] | None:
        if any(part.batches() is None for part in self.parts):
            return None
        # The first shard of a frame counts from 0, and the others go on from there.
        plain, indexed = (
            [_names(part.batches(flag)) for part in self.parts] for flag in (False, True)
        )
        is_needed = with_any_index or (plain != indexed and any(map(eq, plain, indexed)))
        return chain(*(part.batches(is_needed) or () for part in self.parts))

    @property
    def files(self) -> list[Path]:
        return [file for part in self.parts for file in part.files]

    @property
    def class_names(self) -> dict[str, tuple[str, ...]]:
        return self.parts[0].class_names


def _names(batches: Any) -> list[str]:
    return next((batch.schema.names for batch in batches), [])


class MediaFiles(Table):
    """A row for each file: its path, its row of a metadata file, and else its folder as a label."""

    def __init__(self, root: Path, paths: list[Path], metadata: list[Table]) -> None:
        self.name = str(root)
        self.root = root
        self.paths = paths
        kinds = {"image" if p.suffix.lower() in IMAGE_SUFFIXES else "audio" for p in paths}
        if len(kinds) > 1:
            raise ValueError(f"{root} holds images and sounds. Name one kind, with a glob.")
        self.column = kinds.pop()
        self.format = f"{self.column} files"
        self.described = {}
        known = {_spelling(path) for path in paths}
        for place, value in chain(*metadata):
            if not isinstance(value.get("file_name"), str) or place.file is None:
                raise ValueError(f"{place}: there is no 'file_name'. Name the file described.")
            path = place.file.parent / value["file_name"]
            if _spelling(path) not in known and not os.path.exists(path):
                raise ValueError(f"{place}: there is no file {path}. Correct or remove the row.")
            self.described[_spelling(path)] = value

    def __iter__(self) -> Iterator[Row]:
        names = {str(name).lower() for value in self.described.values() for name in value}
        has_labels = not names.isdisjoint(("label", "labels"))
        folders_label = not has_labels and len({path.parent for path in self.paths}) > 1
        for number, path in enumerate(self.paths, 1):
            value = self.described.get(_spelling(path), {}) | {self.column: str(path)}
            if folders_label:
                value["label"] = path.parent.name
            yield Row(Place(path, "file", number), value)

    @property
    def files(self) -> list[Path]:
        return self.paths


def _spelling(path: Path) -> str:
    """The same for a name from Windows, and for one in the Unicode form that Macs use."""
    return unicodedata.normalize("NFC", os.path.normpath(str(path).replace("\\", "/")))


def open_folder(folder: Path, suffixes: Collection[str], open_file: Opener) -> Table:
    if (folder / "dataset_dict.json").is_file():
        splits = [folder / name for name in _listed(folder / "dataset_dict.json", "splits")]
        if len(splits) != 1:
            raise ValueError(f"{folder} has several splits. Name one of {list(map(str, splits))}.")
        folder = splits[0]
    if (folder / "state.json").is_file() and any(folder.glob("*.arrow")):
        names = _listed(folder / "state.json", "_data_files")
        return Shards(folder, [open_file(folder / name) for name in names])
    files = []
    for parent, subfolders, names in os.walk(folder, followlinks=True):
        subfolders[:] = [name for name in subfolders if not name.startswith((".", "__"))]
        files += [Path(parent, name) for name in names]
    return open_files(folder, folder, files, suffixes, open_file)


def open_files(
    name: Path, root: Path, files: list[Path], suffixes: Collection[str], open_file: Opener
) -> Table:
    """Where ``name`` is a folder, a mixture is refused. A glob says which files are meant."""
    files = sorted((f for f in files if not f.name.startswith((".", "~$"))), key=natural_order)
    media = [file for file in files if file.suffix.lower() in IMAGE_SUFFIXES + AUDIO_SUFFIXES]
    tables = [f for f in files if format_suffix(f) in suffixes and not _NOT_DATA.match(f.name)]
    metadata = [file for file in tables if media and file.name.startswith("metadata.")]
    others = [file for file in tables if file not in metadata]
    if not (media or others):
        raise ValueError(f"{name} holds no data files, images or embeddings. Check the path.")
    if name == root:
        _check_one_kind(root, media, others)
    if media:
        return MediaFiles(root, media, list(map(open_file, metadata)))
    return Shards(name, list(map(open_file, others)))


def split_named_in(name: str) -> str | None:
    found = _SPLIT.search(name.lower())
    if found:
        return found[1]
    return None


def _check_one_kind(folder: Path, media: list[Path], tables: list[Path]) -> None:
    kinds = {format_suffix(file): file for file in tables + media[:1]}
    if len(kinds) > 1:
        raise ValueError(
            f"{folder} holds several kinds of file, {sorted(kinds)}. Name one file, or a glob in "
            f"quotes such as '{folder}/**/*{next(reversed(kinds.values())).suffix}'."
        )
    # An image's own name says nothing about its split.
    names = [*tables, *{file.parent for file in media}]
    found = (split_named_in(str(name.relative_to(folder))) for name in names)
    if len(splits := sorted({split for split in found if split and split != "eval"})) > 1:
        raise ValueError(
            f"{folder} holds several splits, {splits}. Name one split's folder, or a glob in "
            f"quotes such as '{folder}/**/train*'."
        )


def _listed(path: Path, key: str) -> list[str]:
    try:
        entries = json.loads(path.read_bytes())[key]
        names = [Path(e if isinstance(e, str) else e["filename"]).name for e in entries]
    except (ValueError, KeyError, TypeError, RecursionError):
        names = []
    if not names:
        raise ValueError(f"{path} is damaged, or lists no data. Save the dataset again.")
    return names
