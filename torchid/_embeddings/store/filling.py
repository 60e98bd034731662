"""Run a model over records into a store, for the shards that it lacks."""

from functools import cache
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._data.keys import checksum_of_records
from ..._data.records.forms import Record
from ..._data.records.reading import Records
from ..._messages import note
from ..._modeling.hub import public_name
from ..._modeling.runner import Runner, warn_if_zero
from ..._storage.files import write_bytes
from ..._storage.manifest import Manifest
from ..._storage.matrix import StoredMatrix
from . import fingerprints, migration, row_keys
from .store import WARM_UP_FILE, Store

_PROBE_VALUES = 32


class Filled(NamedTuple):
    rows: StoredMatrix
    manifest: Manifest
    warnings: tuple[str, ...]  # About all rows, also those that an earlier call embedded.


def fill(
    store: Store,
    runner: Runner,
    records: Records,
    provenance: dict[str, Any],
    warm_up: bytes | None = None,
) -> Filled:
    records = records.repeatable()
    store.keep_date(runner.encoder)
    checksum, count = checksum_of_records(records)
    wanted = describe(store, runner, provenance, next(iter(records)), checksum, count)
    keys = cache(lambda: row_keys.keys_of(records))
    with store.locked():
        stored = store.stored()
        if stored is None:
            runner.check_all(records)
            if warm_up is not None:
                write_bytes(store.folder / WARM_UP_FILE, warm_up)
            wanted.write(store.folder)
            manifest = wanted
        elif (old_keys := store.keys_before_edit(stored, wanted, keys)) is not None:
            _follow_edit(store, runner, records, wanted, keys(), old_keys)
            manifest = wanted
        else:
            migration.accept_partial_checksum(runner, records, stored, wanted, store.folder)
            manifest = store.continued(stored, wanted)
            if migration.lacks_encoding_version(manifest):
                manifest = migration.migrated(runner, records, manifest, wanted, store.folder)
        store.keep_keys(manifest, keys)
        warnings = _add_missing_shards(store, runner, records, manifest)
        # Under the lock, so that it is this call's rows that are opened.
        rows = StoredMatrix(store.folder)
    records.note_unused_prose()
    return Filled(rows, manifest, tuple(warnings))


def describe(
    store: Store,
    runner: Runner,
    provenance: dict[str, Any],
    first: Record,
    data_fingerprint: str,
    count: int,
) -> Manifest:
    """The manifest that this call would begin a new store with."""
    encoder = runner.encoder
    view = encoder.view
    settings = dict(provenance)
    model = {
        "name": public_name(getattr(view.config, "name_or_path", "")) or type(view.core).__name__,
        "weights": fingerprints.of_weights(view, settings),
        "tokenizer": fingerprints.of_tokenizer(encoder.processor),
        "sketch": settings.pop("sketch"),
    }
    stored = store.stored()
    differs = stored is not None and stored.model["weights"] != model["weights"]
    if stored is not None and differs and fingerprints.has_weights(view, stored):
        model["weights"] = stored.model["weights"]
    if "strftime_now" in str(encoder.template.source):
        model["date"] = encoder.template.now.isoformat()
    if settings["kind"] == "gradients" and encoder.outputs_by_name(first) is not None:
        settings["classes"] = "by name"
    settings["normalize"] = bool(runner.normalize)
    settings["max_length"] = encoder.max_length and int(encoder.max_length)
    settings["reading"] = migration.ENCODING_VERSION
    # One example's embedding stands in for what has no checksum, such as a loss's code.
    probe = runner.embed_examples([encoder(first)])[0]
    sums = torch.stack([part.sum() for part in probe.tensor_split(_PROBE_VALUES)]).tolist()
    return Manifest(model, settings, data_fingerprint, count, store.shard_size, sums)


def _add_missing_shards(
    store: Store, runner: Runner, records: Records, manifest: Manifest
) -> list[str]:
    if manifest.is_finished and "warnings" in manifest.model:
        return list(manifest.model["warnings"])
    stream = iter(records)
    with runner.progress_bar(manifest.rows) as bar:
        for number, name in enumerate(manifest.names):
            window = list(islice(stream, manifest.shard_size))
            left = manifest.rows - number * manifest.shard_size
            if len(window) != min(manifest.shard_size, left):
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
            store.add(manifest, name, embeddings)
    return runner.tally.messages()


def _follow_edit(
    store: Store,
    runner: Runner,
    records: Records,
    manifest: Manifest,
    keys: Tensor,
    old_keys: Tensor,
) -> None:
    """Rows that the store holds keep their embeddings, in their new places."""
    places = row_keys.places_among(keys, old_keys)
    new_count = int((places < 0).sum())
    note(f"The data has changed since it was cached. Embedding its {new_count:,} new row(s).")
    old = StoredMatrix(store.folder)
    stream = iter(records)
    with store.replacing(manifest, keys) as staging, runner.progress_bar(new_count) as bar:
        for name, own in zip(manifest.names, places.split(manifest.shard_size), strict=True):
            window = list(islice(stream, len(own)))
            rows = old[own.clamp_min(0)]
            missing = (own < 0).nonzero()[:, 0].tolist()
            if missing:
                rows[missing] = runner.run_window([window[row] for row in missing], bar, {})
            staging.add(manifest, name, rows)
