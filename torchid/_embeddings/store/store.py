"""A folder of shards, from which the same call continues after any interruption.

A shard counts once the manifest lists it, and both are written atomically.
"""

import hashlib
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any

import filelock
import safetensors.torch
import torch
from torch import Tensor

from ..._data.records.shared_text import without_the_text
from ..._modeling.encoder import Encoder
from ..._selectors.base import check_count
from ..._storage.files import (
    PathLike,
    atomic_file,
    explaining_full_disk,
    file_checksum,
    restore_directory,
    staged_directory,
)
from ..._storage.manifest import MANIFEST, Manifest, damaged
from ..._storage.matrix import StoredMatrix
from . import migration, row_keys

WARM_UP_FILE = "warm_up.safetensors"
AUDIT_FOLDER = "audit"
# Loose enough for another device's rounding.
_PROBE_TOLERANCE = 0.03


@dataclass(frozen=True)
class Store:
    folder: Path
    shard_size: int
    repair: bool
    follows_data: bool

    @classmethod
    def at(
        cls, output: PathLike, shard_size: int, *, repair: bool, follows_data: bool = False
    ) -> "Store":
        check_count("shard_size", shard_size)
        folder = Path(output).expanduser()
        restore_directory(folder)
        if folder.is_file():
            raise NotADirectoryError(f"output={folder} is a file. Name a folder.")
        names = {path.name for path in folder.glob("[!.]*")}
        if names - {WARM_UP_FILE, AUDIT_FOLDER} and MANIFEST not in names:
            raise ValueError(f"output={folder} holds other files. Name a new or empty folder.")
        return cls(folder, int(shard_size), repair, follows_data)

    def stored(self) -> Manifest | None:
        if (self.folder / MANIFEST).exists():
            return Manifest.read(self.folder)
        return None

    def open_if_whole(self, shards: dict[str, dict[str, Any]]) -> StoredMatrix | None:
        """It is opened before it is checked, so that it sees any change after the check."""
        try:
            matrix = StoredMatrix(self.folder)
            checksums = {name: file_checksum(self.folder / name) for name in shards}
        except (ValueError, OSError):
            return None
        is_whole = all(checksums[name] == shard["sha256"] for name, shard in shards.items())
        if is_whole:
            return matrix
        return None

    def keep_date(self, encoder: Encoder) -> None:
        """A chat template that prints the date goes on printing the store's."""
        stored = self.stored()
        if stored is not None and stored.model.get("date"):
            encoder.template.now = datetime.fromisoformat(stored.model["date"])

    @contextmanager
    def locked(self) -> Iterator[None]:
        with explaining_full_disk(self.folder, "Finished shards are kept. "):
            self.folder.mkdir(parents=True, exist_ok=True)
            try:
                lock = filelock.FileLock(self.folder / ".lock").acquire(blocking=False)
            except filelock.Timeout:
                raise ValueError(
                    f"Another process is writing to {self.folder}. Give each process its own "
                    "folder."
                ) from None
            with lock:
                for leftover in self.folder.glob(".*.partial"):
                    if leftover.is_dir():
                        shutil.rmtree(leftover)
                    else:
                        leftover.unlink()
                yield

    def continued(self, stored: Manifest, wanted: Manifest) -> Manifest:
        """``stored``, without the shards that need repair. Raises if it is of another call."""
        change = _first_change(stored, wanted)
        if change is not None:
            raise ValueError(
                f"{self.folder} was made with {change}. Its shards are untouched: "
                "repeat the original call, or name a new output folder."
            )
        for name in [name for name in stored.names if name in stored.shards]:
            damage = stored.damage(self.folder, name)
            if not damage and file_checksum(self.folder / name) != stored.shards[name]["sha256"]:
                damage = "does not match its checksum"
            if damage and not self.repair:
                raise damaged(self.folder / name, damage)
            if damage:
                del stored.shards[name]
        return stored

    def keys_before_edit(
        self, stored: Manifest, wanted: Manifest, keys: Callable[[], Tensor]
    ) -> Tensor | None:
        """The stored rows' keys, if this is a finished cache whose data has since been edited."""
        has_other_data = stored.data_fingerprint != wanted.data_fingerprint
        if not (self.follows_data and stored.is_finished and has_other_data):
            return None
        old = row_keys.read_keys(self.folder, stored)
        if old is None or not row_keys.is_an_edit(old, keys()):
            return None
        # All else must be as it was. The probe is of the first row, which may be another.
        settings = dict(wanted.settings)
        if "pool" in stored.settings:
            settings["pool"] = stored.settings["pool"]
        unedited = replace(
            wanted, settings=settings, data_fingerprint=stored.data_fingerprint, probe=stored.probe
        )
        if self.continued(stored, unedited).is_finished:
            return old
        return None

    def keep_keys(self, manifest: Manifest, keys: Callable[[], Tensor]) -> None:
        if self.follows_data and row_keys.read_keys(self.folder, manifest) is None:
            row_keys.write_keys(self.folder, keys(), manifest)

    @contextmanager
    def replacing(self, wanted: Manifest, keys: Tensor) -> Iterator["Store"]:
        """A folder whose files take the store's place together, once all are written."""
        with staged_directory(self.folder) as staging:
            yield replace(self, folder=staging)
            row_keys.write_keys(staging, keys, wanted)
            wanted.write(staging)
        for path in self.folder.glob("shard-*.safetensors"):
            if path.name not in wanted.shards:
                path.unlink()

    def clear(self, *others: str) -> None:
        """Of a store that has no shard yet, so that another call can begin it."""
        for name in (*others, row_keys.KEYS_FILE, MANIFEST):
            (self.folder / name).unlink(missing_ok=True)

    def add(self, manifest: Manifest, name: str, embeddings: Tensor) -> None:
        content = safetensors.torch.save({"embeddings": embeddings.contiguous()})
        with atomic_file(self.folder / name) as temporary:
            temporary.write_bytes(content)
        checksum = hashlib.sha256(content).hexdigest()
        manifest.shards[name] = {"bytes": len(content), "sha256": checksum}
        manifest.write(self.folder)


def _first_change(stored: Manifest, wanted: Manifest) -> str | None:
    """In words that follow "was made with"."""
    old: dict[str, Any] = stored.settings | {"shard_size": stored.shard_size}
    new = wanted.settings | {"shard_size": wanted.shard_size}
    is_current = not migration.lacks_encoding_version(stored)
    if old.get("skeleton") != new.get("skeleton"):
        return f"the model on {_rows_seen(old)}, now on {_rows_seen(new)}"
    if without_the_text(old.pop("shared_text", None)) != new.get("shared_text"):
        return "another choice of the shared text to leave out"
    if old.get("prompt") != new.get("prompt"):
        return "another of the model's own prompts before each text, or none"
    if old.get("classes") != new.get("classes"):
        return "classes that were matched to the model's by number, and not by name"
    if is_current and stored.data_fingerprint != wanted.data_fingerprint:
        return f"other data ({stored.rows} rows then, {wanted.rows} now)"
    if "reduction" in new:
        old.setdefault("reduction", "mean")  # The first release had no other.
    for name in old:
        if old[name] != new.get(name):
            return f"other settings: {name}={old[name]!r}, now {new.get(name)!r}"
    if stored.model["weights"] != wanted.model["weights"]:
        return (
            f"other model weights, those of {stored.model['name']} (if a part of the model "
            "starts out random, seed torch before building it)"
        )
    if stored.model["tokenizer"] != wanted.model["tokenizer"]:
        return "another tokenizer"
    then = torch.tensor(stored.probe)
    if (then - torch.tensor(wanted.probe)).norm() > _PROBE_TOLERANCE * then.norm():
        if is_current:
            cause = "a model, loss or processor"
        else:
            cause = "an earlier release, or a model,"
        return f"{cause} that embeds the first example differently"
    return None


def _rows_seen(settings: dict[str, Any]) -> str:
    if settings.get("skeleton"):
        return f"a skeleton of {settings['skeleton']:,} rows"
    return "every row"
