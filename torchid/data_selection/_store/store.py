"""Embed into a folder of shards, so that the same call continues after any interruption.

A shard counts once the manifest lists it, and both are written atomically.
"""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import Any

import filelock
import safetensors.torch
import torch
from torch import Tensor

from ..._modeling.runner import Runner, warn_if_zero
from ..._records.reading import Records
from ..._selectors.base import check_count
from ..._storage.files import PathLike, atomic_file, explaining_full_disk, write_bytes
from ..._storage.manifest import MANIFEST, Manifest, damaged
from ..._storage.matrix import StoredMatrix
from . import fingerprints, migration

WARM_UP_FILE = "warm_up.safetensors"
_PROBE_VALUES = 32
# Loose enough for another device's rounding.
_PROBE_TOLERANCE = 0.03


def embed_to_store(
    runner: Runner,
    records: Records,
    output: PathLike,
    shard_size: int,
    repair: bool,
    settings: dict[str, Any],
    sketch: list[float],
    warm_up: bytes | None = None,
) -> StoredMatrix:
    check_count("shard_size", shard_size)
    folder = check_folder(output)
    records = records.repeatable()
    if (folder / MANIFEST).exists() and (date := Manifest.read(folder).model.get("date")):
        runner.encoder.template.now = datetime.fromisoformat(date)
    wanted = _describe(runner, records, int(shard_size), settings)
    wanted.model["sketch"] = sketch
    with explaining_full_disk(folder, "Finished shards are kept. "), _exclusive(folder):
        if (folder / MANIFEST).exists():
            manifest = _continued(Manifest.read(folder), wanted, folder, repair)
            if migration.lacks_encoding_version(manifest):
                manifest = _migrated(runner, records, manifest, wanted, folder)
        else:
            runner.check_all(records)
            if warm_up is not None:
                write_bytes(folder / WARM_UP_FILE, warm_up)
            (manifest := wanted).write(folder)
        _fill(runner, records, manifest, folder)
    runner.report(records)
    return StoredMatrix(folder)


def check_folder(output: PathLike) -> Path:
    folder = Path(output).expanduser()
    if folder.is_file():
        raise NotADirectoryError(f"output={folder} is a file. Name a folder.")
    names = {path.name for path in folder.glob("[!.]*")}
    if names - {WARM_UP_FILE} and MANIFEST not in names:
        raise ValueError(f"output={folder} holds other files. Name a new or empty folder.")
    return folder


def _describe(
    runner: Runner, records: Records, shard_size: int, settings: dict[str, Any]
) -> Manifest:
    data_fingerprint, rows = fingerprints.of_records(records)
    view, encoder = runner.encoder.view, runner.encoder
    final_states = settings["kind"] == "features" and settings["layer"] is None
    model = {
        "name": getattr(view.config, "name_or_path", "") or type(view.core).__name__,
        "weights": fingerprints.of_weights(
            (view.backbone() if final_states else view).model, with_pooler=not final_states
        ),
        "tokenizer": fingerprints.of_tokenizer(encoder.processor),
    }
    if "strftime_now" in str(encoder.template.source):
        model["date"] = encoder.template.now.isoformat()
    limit = runner.encoder.max_length
    settings |= {"normalize": bool(runner.normalize), "max_length": limit and int(limit)}
    settings["reading"] = migration.ENCODING_VERSION
    # One example's embedding stands in for what has no checksum, such as a loss's code.
    probe = runner.embed_examples([encoder(next(iter(records)))])[0]
    probe = torch.stack([part.sum() for part in probe.tensor_split(_PROBE_VALUES)])
    return Manifest(model, settings, data_fingerprint, rows, shard_size, probe.tolist())


@contextmanager
def _exclusive(folder: Path) -> Iterator[None]:
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(folder / ".lock").acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(
            f"Another process is writing to {folder}. Give each process a folder of its own."
        ) from None
    with lock:
        for leftover in folder.glob(".*.partial"):
            leftover.unlink()
        yield


def _continued(stored: Manifest, wanted: Manifest, folder: Path, repair: bool) -> Manifest:
    if change := next(_changes(stored, wanted), None):
        raise ValueError(
            f"{folder} was made with {change}. Its shards are untouched: "
            "repeat the original call, or name a new output folder."
        )
    for name in [name for name in stored.names if name in stored.shards]:
        damage = stored.damage(folder, name)
        if not damage and _checksum((folder / name).read_bytes()) != stored.shards[name]["sha256"]:
            damage = "does not match its checksum"
        if damage and not repair:
            raise damaged(folder / name, damage)
        if damage:
            del stored.shards[name]
    return stored


def _migrated(
    runner: Runner, records: Records, stored: Manifest, wanted: Manifest, folder: Path
) -> Manifest:
    was_costly = migration.verify(runner, records, stored, folder)
    wanted.shards = stored.shards
    if was_costly:
        wanted.write(folder)
    return wanted


def _changes(stored: Manifest, wanted: Manifest) -> Iterator[str]:
    is_current = not migration.lacks_encoding_version(stored)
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


def _fill(runner: Runner, data: Records, manifest: Manifest, folder: Path) -> None:
    if len(manifest.shards) == len(manifest.names):
        return
    records = iter(data)
    with runner.progress_bar(manifest.rows) as bar:
        for number, name in enumerate(manifest.names):
            first_row, window = (
                number * manifest.shard_size,
                list(islice(records, manifest.shard_size)),
            )
            if len(window) != min(manifest.shard_size, manifest.rows - first_row):
                raise ValueError("data changed length on a second reading. Pass a sequence.")
            if name in manifest.shards:
                bar.update(len(window))
                continue
            # No copy is taken from another shard, so a resumed store equals an unbroken one.
            embeddings = runner.run_window(window, bar, {})
            if number == 0:
                warn_if_zero(embeddings)
            manifest.shards[name] = _write(embeddings, folder / name)
            manifest.write(folder)


def _write(embeddings: Tensor, path: Path) -> dict[str, Any]:
    content = safetensors.torch.save({"embeddings": embeddings.contiguous()})
    with atomic_file(path) as temporary:
        temporary.write_bytes(content)
    return {"bytes": len(content), "sha256": _checksum(content)}


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
