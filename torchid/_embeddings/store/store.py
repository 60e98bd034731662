"""Embed into a folder of shards, so that the same call continues after any interruption.

A shard counts once the manifest lists it, and both are written atomically.
"""

import hashlib
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

import filelock
import safetensors.torch
import torch
from torch import Tensor

from ..._data.records.forms import Record
from ..._data.records.reading import Records
from ..._messages import note, warn
from ..._modeling.encoder import Encoder
from ..._modeling.runner import Runner, warn_if_zero
from ..._selectors.base import check_count
from ..._storage.files import (
    PathLike,
    atomic_file,
    explaining_full_disk,
    restore_directory,
    staged_directory,
    write_bytes,
)
from ..._storage.manifest import MANIFEST, Manifest, damaged
from ..._storage.matrix import StoredMatrix
from . import fingerprints, migration
from . import row_keys as reuse

WARM_UP_FILE, AUDIT_FOLDER = "warm_up.safetensors", "audit"
_PROBE_VALUES = 32
# Loose enough for another device's rounding.
_PROBE_TOLERANCE = 0.03


@dataclass(frozen=True)
class Destination:
    folder: Path
    shard_size: int
    repair: bool
    follows_data: bool = False

    @classmethod
    def of(
        cls, output: PathLike, shard_size: int, repair: bool, follows_data: bool = False
    ) -> "Destination":
        check_count("shard_size", shard_size)
        return cls(check_folder(output), int(shard_size), repair, follows_data)

    def stored(self) -> Manifest | None:
        return Manifest.read(self.folder) if (self.folder / MANIFEST).exists() else None

    def keep_date(self, encoder: Encoder) -> None:
        """A chat template that prints the date goes on printing the store's."""
        if (stored := self.stored()) and (date := stored.model.get("date")):
            encoder.template.now = datetime.fromisoformat(date)

    @contextmanager
    def locked(self) -> Iterator[None]:
        folder = self.folder
        with explaining_full_disk(folder, "Finished shards are kept. "):
            folder.mkdir(parents=True, exist_ok=True)
            try:
                lock = filelock.FileLock(folder / ".lock").acquire(blocking=False)
            except filelock.Timeout:
                raise ValueError(
                    f"Another process is writing to {folder}. Give each process its own folder."
                ) from None
            with lock:
                for leftover in folder.glob(".*.partial"):
                    shutil.rmtree(leftover) if leftover.is_dir() else leftover.unlink()
                yield

    def continued(self, stored: Manifest, wanted: Manifest) -> Manifest:
        """``stored``, without the shards that need repair. Raises if it is of another call."""
        if change := next(_changes(stored, wanted), None):
            raise ValueError(
                f"{self.folder} was made with {change}. Its shards are untouched: "
                "repeat the original call, or name a new output folder."
            )
        for name in [name for name in stored.names if name in stored.shards]:
            path, damage = self.folder / name, stored.damage(self.folder, name)
            if not damage and _checksum(path.read_bytes()) != stored.shards[name]["sha256"]:
                damage = "does not match its checksum"
            if damage and not self.repair:
                raise damaged(path, damage)
            if damage:
                del stored.shards[name]
        return stored

    def keys_before_edit(
        self, stored: Manifest, wanted: Manifest, keys: Callable[[], Tensor]
    ) -> Tensor | None:
        """The stored rows' keys, if this is a finished cache whose data has since been edited."""
        is_finished = len(stored.shards) == len(stored.names)
        if (
            not (self.follows_data and is_finished)
            or stored.data_fingerprint == wanted.data_fingerprint
        ):
            return None
        if (old := reuse.read_keys(self.folder, stored)) is None or not reuse.is_an_edit(
            old, keys()
        ):
            return None
        # All else must be as it was. The probe is of the first row, which may be another.
        settings = wanted.settings | {k: v for k, v in stored.settings.items() if k == "pool"}
        same = {"data_fingerprint": stored.data_fingerprint, "probe": stored.probe}
        self.continued(stored, replace(wanted, settings=settings, **same))  # type: ignore[arg-type]
        return old if len(stored.shards) == len(stored.names) else None

    def keep_keys(self, manifest: Manifest, keys: Callable[[], Tensor]) -> None:
        if self.follows_data and reuse.read_keys(self.folder, manifest) is None:
            reuse.write_keys(self.folder, keys(), manifest)

    @contextmanager
    def replacing(self, wanted: Manifest, keys: Tensor) -> Iterator["Destination"]:
        """A folder whose files take the store's place together, once all are written."""
        with staged_directory(self.folder) as staging:
            yield replace(self, folder=staging)
            reuse.write_keys(staging, keys, wanted)
            wanted.write(staging)
        for path in self.folder.glob("shard-*.safetensors"):
            if path.name not in wanted.shards:
                path.unlink()

    def add(self, manifest: Manifest, name: str, embeddings: Tensor) -> None:
        content = safetensors.torch.save({"embeddings": embeddings.contiguous()})
        with atomic_file(self.folder / name) as temporary:
            temporary.write_bytes(content)
        manifest.shards[name] = {"bytes": len(content), "sha256": _checksum(content)}
        manifest.write(self.folder)


def embed_to_store(
    runner: Runner,
    records: Records,
    destination: Destination,
    provenance: dict[str, Any],
    warm_up: bytes | None = None,
) -> StoredMatrix:
    records, folder = records.repeatable(), destination.folder
    destination.keep_date(runner.encoder)
    checksum, rows = fingerprints.of_records(records)
    wanted = describe(runner, next(iter(records)), checksum, rows, destination, provenance)
    keys = cache(lambda: reuse.keys_of(records))
    with destination.locked():
        if (manifest := destination.stored()) is None:
            runner.check_all(records)
            if warm_up is not None:
                write_bytes(folder / WARM_UP_FILE, warm_up)
            (manifest := wanted).write(folder)
        elif (old := destination.keys_before_edit(manifest, wanted, keys)) is not None:
            with destination.replacing(manifest := wanted, keys()) as staging:
                _refill(
                    runner,
                    records,
                    wanted,
                    staging,
                    StoredMatrix(folder),
                    reuse.places_among(keys(), old),
                )
        else:
            migration.accept_partial_checksum(runner, records, manifest, wanted, folder)
            manifest = destination.continued(manifest, wanted)
            if migration.lacks_encoding_version(manifest):
                manifest = migration.migrated(runner, records, manifest, wanted, folder)
        destination.keep_keys(manifest, keys)
        warnings = _fill(runner, records, manifest, destination)
    records.note_unused_prose()
    for message in warnings:
        warn(message)
    return StoredMatrix(folder)


def check_folder(output: PathLike) -> Path:
    folder = Path(output).expanduser()
    restore_directory(folder)
    if folder.is_file():
        raise NotADirectoryError(f"output={folder} is a file. Name a folder.")
    names = {path.name for path in folder.glob("[!.]*")}
    if names - {WARM_UP_FILE, AUDIT_FOLDER} and MANIFEST not in names:
        raise ValueError(f"output={folder} holds other files. Name a new or empty folder.")
    return folder


def describe(
    runner: Runner,
    first: Record,
    data_fingerprint: str,
    rows: int,
    destination: Destination,
    provenance: dict[str, Any],
) -> Manifest:
    settings, encoder = dict(provenance), runner.encoder
    view = encoder.view
    model = {
        "name": getattr(view.config, "name_or_path", "") or type(view.core).__name__,
        "weights": fingerprints.of_weights(view, settings),
        "tokenizer": fingerprints.of_tokenizer(encoder.processor),
        "sketch": settings.pop("sketch"),
    }
    if (stored := destination.stored()) and (then := stored.model["weights"]) != model["weights"]:
        # A store from a GPU may be of the same model in another precision.
        others = {torch.bfloat16, torch.float16, torch.float32} - {view.dtype}
        if any(fingerprints.of_weights(view, settings, dtype=each) == then for each in others):
            model["weights"] = then
    if "strftime_now" in str(encoder.template.source):
        model["date"] = encoder.template.now.isoformat()
    limit = encoder.max_length
    settings |= {"normalize": bool(runner.normalize), "max_length": limit and int(limit)}
    settings["reading"] = migration.ENCODING_VERSION
    # One example's embedding stands in for what has no checksum, such as a loss's code.
    probe = runner.embed_examples([encoder(first)])[0]
    sums = torch.stack([part.sum() for part in probe.tensor_split(_PROBE_VALUES)]).tolist()
    return Manifest(model, settings, data_fingerprint, rows, destination.shard_size, sums)


def _changes(stored: Manifest, wanted: Manifest) -> Iterator[str]:
    is_current = not migration.lacks_encoding_version(stored)
    skeletons = [each.settings.get("skeleton") for each in (stored, wanted)]
    if skeletons[0] != skeletons[1]:
        before, after = (f"a skeleton of {n:,} rows" if n else "every row" for n in skeletons)
        yield f"the model on {before}, now on {after}"
    if stored.settings.get("shared_text") != wanted.settings.get("shared_text"):
        yield "another choice of the shared text to leave out"
    if is_current and stored.data_fingerprint != wanted.data_fingerprint:
        yield f"other data ({stored.rows} rows then, {wanted.rows} now)"
    old, new = (m.settings | {"shard_size": m.shard_size} for m in (stored, wanted))
    old.setdefault("reduction", "mean" if "reduction" in new else None)
    for name in old:
        if old[name] != new.get(name):
            yield f"other settings: {name}={old[name]!r}, now {new.get(name)!r}"
    if stored.model["weights"] != wanted.model["weights"]:
        yield (
            f"other model weights, those of {stored.model['name']} (if a part of the model "
            "starts out random, seed torch before building it)"
        )
    if stored.model["tokenizer"] != wanted.model["tokenizer"]:
        yield "another tokenizer"
    then, now = torch.tensor(stored.probe), torch.tensor(wanted.probe)
    if (then - now).norm() > _PROBE_TOLERANCE * then.norm():
        cause = "a model, loss or processor" if is_current else "an earlier release, or a model,"
        yield f"{cause} that embeds the first example differently"


def _fill(runner: Runner, data: Records, manifest: Manifest, destination: Destination) -> list[str]:
    """Returns the warnings about all rows, those that an earlier call embedded too."""
    missing = [name for name in manifest.names if name not in manifest.shards]
    if not missing and "warnings" in manifest.model:
        return list(manifest.model["warnings"])
    records = iter(data)
    with runner.progress_bar(manifest.rows) as bar:
        for number, name in enumerate(manifest.names):
            window = list(islice(records, manifest.shard_size))
            if len(window) != min(
                manifest.shard_size, manifest.rows - number * manifest.shard_size
            ):
                raise ValueError("data changed length on a second reading. Pass a sequence.")
            if name in manifest.shards:
                for example in runner.encoder.each(window):
                    runner.tally.add(example)
                bar.update(len(window))
                continue
            # No copy is taken from another shard, so a resumed store equals an unbroken one.
            embeddings = runner.run_window(window, bar, {})
            if number == 0:
                warn_if_zero(embeddings)
            if name == manifest.names[-1]:
                manifest.model["warnings"] = runner.tally.messages()
            destination.add(manifest, name, embeddings)
    return runner.tally.messages()


def _refill(
    runner: Runner,
    data: Records,
    manifest: Manifest,
    staging: Destination,
    old: StoredMatrix,
    places: Tensor,
) -> None:
    """``places`` are each row's position in ``old``, or −1."""
    records, new = iter(data), int((places < 0).sum())
    note(f"The data has changed since it was cached. Embedding its {new:,} new row(s).")
    with runner.progress_bar(new) as bar:
        for name, own in zip(manifest.names, places.split(manifest.shard_size), strict=True):
            window, rows = list(islice(records, len(own))), old[own.clamp_min(0)]
            if missing := (own < 0).nonzero()[:, 0].tolist():
                rows[missing] = runner.run_window([window[row] for row in missing], bar, {})
            staging.add(manifest, name, rows)


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
