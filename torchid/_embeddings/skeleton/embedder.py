"""The steps: sketch every row, choose the skeleton, run the model on it, and interpolate."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..._data.records.reading import Records
from ..._modeling.runner import unit_rows
from ..._numerics.precision import full_precision
from ..._selection.inputs import as_pool, as_target
from ..._selection.pool import Pool
from ..._selection.strategies import SubsetRequest
from ..._selection.strategies.base import Constraints, after
from ..._selection.strategies.cover import Cover
from ..._storage.distributed import Group, check_same, fail_on_all_ranks, gather, rank_in, size_of
from ..._storage.manifest import Manifest
from ..._storage.matrix import StoredMatrix
from ..._storage.spill import scratch
from ..embedder import Embedded
from ..features import Features
from ..provenance import with_provenance
from ..store.filling import describe
from ..store.row_keys import places_among
from ..store.store import Store
from .bags import BagFile, Bags
from .interpolation import TokenInterpolation
from .saved import SKELETON_FILE, SkeletonFile
from .sketch import TokenSketch, token_table
from .tokens import Tokeniser

# Raise this whenever the interpolated values change, so that no store mixes two kinds.
_VERSION = 1
_PIVOTING_WIDTH = 128
_HELD_OUT_SHARE = 0.04
_HELD_OUT = (16, 128)
_SAVED_EVERY = 1024
_SHARD_SIZE = 16_384
_POOR = 0.5


class PoorSkeleton(Exception):
    """Interpolation would not do. Nothing of it has been kept."""


@dataclass(frozen=True)
class Skeleton:
    """The model sees ``size`` rows in all, over every rank of ``group``."""

    features: Features
    size: int
    group: Group = None
    keeps_in_memory: bool = True  # If not, many rows without a store wait in a temporary file.
    may_be_poor: bool = True  # Only if the caller asked for this size.

    def embed(self, records: Records, target: Any = None) -> Embedded:
        check_same(self.group, skeleton=self.size)
        with ExitStack() as stack:
            run = _Run(self, self.features.prepared(records))
            if run.total <= self.size:
                return fail_on_all_ranks(self.group, lambda: self.features.embed(records, target))
            target = fail_on_all_ranks(self.group, lambda: self.features.embed_target(target))
            fail_on_all_ranks(self.group, lambda: run.open_store(stack))
            rows = run.rows(target)
        run.records.note_unused_prose()
        notes, warnings = run.remarks()
        return Embedded(
            rows,
            target,
            fidelity=run.skeleton.fidelity,
            seen=run.skeleton.indices,
            manifest=run.manifest,
            notes=tuple(notes),
            warnings=tuple(warnings),
        )


class _Run:
    """Draws from a fixed seed, so that one store serves every seed and size of subset."""

    skeleton: SkeletonFile

    def __init__(self, embedder: Skeleton, records: Records) -> None:
        self.embedder = embedder
        self.features = embedder.features
        self.group = embedder.group
        self.records = records
        self.runner = self.features.runner()
        self.store = fail_on_all_ranks(self.group, self._open_folder)
        self.manifest: Manifest | None = None
        table = token_table(self.features.encoder.view)
        tokeniser = Tokeniser(self.features.encoder, len(table))
        self.bags = fail_on_all_ranks(self.group, lambda: BagFile(self._shown(records), tokeniser))
        counts, holders = zip(*self._of_all((self.bags.count, self.bags.holders)), strict=True)
        self.total = sum(counts)
        self.offset = sum(counts[: rank_in(self.group)])
        self.sketch = TokenSketch(
            table, [np.sum(each, 0) for each in zip(*holders, strict=True)], self.total
        )

    def _open_folder(self) -> Store | None:
        store = self.features.options.store(_SHARD_SIZE)
        if store is not None:
            store.keep_date(self.features.encoder)
        return store

    def _shown(self, records: Records) -> Any:
        hidden = not self.features.options.progress
        return tqdm(records, "Sketching", records.length, unit="row", disable=hidden)

    def _of_all(self, own: Any) -> list[Any]:
        return gather(self.group, own)

    @property
    def provenance(self) -> dict[str, Any]:
        return self.features.provenance | {
            "skeleton": self.embedder.size,
            "interpolation": _VERSION,
        }

    def open_store(self, stack: ExitStack) -> None:
        """The store stays locked until ``stack`` closes."""
        self.saved: SkeletonFile | None = None
        store = self.store
        if store is None:
            return
        bags = self.bags
        provenance = self.provenance | {"pool": [self.offset, self.total]}
        first = next(iter(self.records))
        wanted = describe(store, self.runner, provenance, first, bags.checksum, bags.count)
        stack.enter_context(store.locked())
        stored = store.stored()
        if stored is None:
            wanted.write(store.folder)
            stored = wanted
        elif size_of(self.group) == 1:
            # Among several ranks, an edit moves rows from one rank's store to another's.
            old_keys = store.keys_before_edit(stored, wanted, lambda: bags.keys)
            if old_keys is not None:
                stored = self._follow_edit(store, wanted, old_keys)
        self.manifest = store.continued(stored, wanted)
        store.keep_keys(self.manifest, lambda: bags.keys)
        if self.manifest.shards or (store.folder / SKELETON_FILE).exists():
            try:
                self.saved = SkeletonFile.read(store.folder)
            except ValueError:
                if not store.repair:
                    raise

    def _follow_edit(self, store: Store, wanted: Manifest, old: Tensor) -> Manifest:
        """The rows that the model saw keep their embeddings. The rest are interpolated again."""
        skeleton = SkeletonFile.read(store.folder)
        places = places_among(old[skeleton.indices], self.bags.keys)
        kept = torch.from_numpy(np.unique(places.numpy(), return_index=True)[1]).sort().values
        kept = kept[places[kept] >= 0]
        held_out = int((kept < skeleton.held_out).sum())
        with store.replacing(wanted, self.bags.keys) as staging:
            SkeletonFile(places[kept], held_out, skeleton.embeddings[kept], False).write(
                staging.folder
            )
        return wanted

    def rows(self, target: Any) -> Any:
        store = self.store
        manifest = self.manifest
        is_saved = all(self._of_all(self.saved is not None))
        if self.saved is not None and is_saved:
            self.skeleton = self.saved
        else:
            if store is not None and manifest is not None and manifest.shards:
                manifest.shards.clear()  # They are of another skeleton.
                manifest.write(store.folder)
            self._plan(has_target=target is not None)
        is_whole = manifest is not None and manifest.is_finished
        if not all(self._of_all(is_whole)):
            fail_on_all_ranks(self.group, self._run_model)
            if not all(self._of_all(self.skeleton.is_planned)):
                self._add_closest(target)
                fail_on_all_ranks(self.group, self._run_model)
            interpolation = self._fit()
            self.skeleton.fidelity = interpolation.fidelity
            self._check_fidelity()
            fail_on_all_ranks(self.group, self._save)
            if store is None:
                rows = self._all_rows(interpolation, self.embedder.keeps_in_memory)
                return with_provenance(rows, self.provenance | {"fidelity": interpolation.fidelity})
            fail_on_all_ranks(self.group, lambda: self._write_shards(interpolation))
        self._check_fidelity()
        assert store is not None
        return StoredMatrix(store.folder)

    def _check_fidelity(self) -> None:
        fidelity = self.skeleton.fidelity
        if self.embedder.may_be_poor or fidelity is None or fidelity >= _POOR:
            return
        said = f"Interpolated rows have a cosine of only {fidelity:.2f} with their true embeddings."
        if self.store is not None and self.manifest is not None:
            if self.manifest.shards:
                raise ValueError(
                    f"{said} Name another cache than {self.store.folder}, or accept that with "
                    f"skeleton={self.embedder.size} (--skeleton)."
                )
            self.store.clear(SKELETON_FILE)
        raise PoorSkeleton(said)

    def _plan(self, has_target: bool) -> None:
        """A few rows at random to be held out, and pivots. A target gets half of the rows."""
        size = self.embedder.size
        count = min(int(np.clip(_HELD_OUT_SHARE * size, *_HELD_OUT)), size // 4)
        pool = self._sketched_pool()
        held_out = pool.sample(None, count)
        pivots = self._own(self._pivots(pool, (size + 1) // 2 if has_target else size, held_out))
        held = len(self._own(held_out))
        self.skeleton = SkeletonFile(pivots, held, is_planned=not has_target)
        fail_on_all_ranks(self.group, self._save)

    def _sketched_pool(self) -> Pool:
        narrow = self.sketch.narrowed(_PIVOTING_WIDTH)
        rows = scratch(self.bags.count, narrow.table.shape[1])
        for span, bags in self.bags:
            rows[span] = narrow.static(bags)
        return self._pool(rows)

    def _pool(self, rows: Tensor) -> Pool:
        return Pool(as_pool(rows, "sketch", self.group)[0].rows, torch.Generator().manual_seed(0))

    def _pivots(self, pool: Pool, size: int, given: Tensor) -> Tensor:
        with full_precision(pool.rows.device):
            return (
                Cover(damps_crowds=False)
                .choose(pool, SubsetRequest(size, None, given, Constraints()))
                .indices
            )

    def _own(self, indices: Tensor) -> Tensor:
        own = indices - self.offset
        return own[(own >= 0) & (own < self.bags.count)]

    def _add_closest(self, target: Any) -> None:
        """The rows that seem closest to each example of the target, in turns."""
        size = self.embedder.size
        skeleton = self.skeleton
        seen = torch.cat(self._of_all(skeleton.indices + self.offset))
        if target is None:
            wanted = self._pivots(self._sketched_pool(), size, seen)
        else:
            pool = self._pool(self._all_rows(self._fit(), in_memory=False))
            points = as_target(target, pool.rows.width, pool.rows.width)
            assert points is not None
            points = pool.centred(pool.prepared(points[:: len(points) // size + 1]))
            unseen = torch.ones(self.total, dtype=torch.bool).index_fill_(0, seen, False)
            each = min(max(4 * size // len(points), 8), self.total - len(seen))
            in_turns = dict.fromkeys(
                pool.closest_to_each(points, each, unseen).T.flatten().tolist()
            )
            wanted = pool.agreed(after(seen, torch.tensor(list(in_turns)))[:size])
        skeleton.indices = after(skeleton.indices, self._own(wanted))
        skeleton.is_planned = True
        fail_on_all_ranks(self.group, self._save)

    def _run_model(self) -> None:
        skeleton = self.skeleton
        done = len(self.skeleton.embeddings)
        if done == len(skeleton.indices):
            return
        records = self.records.take(skeleton.indices[done:].tolist())
        if self.store is None:
            step = len(records)
        else:
            step = _SAVED_EVERY
        if not self.runner.tally.lengths:
            earlier = list(skeleton.warnings)
        else:
            earlier = []
        with self.runner.progress_bar(len(records)) as bar:
            for start in range(0, len(records), step):
                rows = self.runner.run_window(records[start : start + step], bar, {})
                skeleton.embeddings = torch.cat(
                    [skeleton.embeddings.view(done + start, rows.shape[1]), rows]
                )
                skeleton.warnings = self.runner.tally.messages() or earlier
                self._save()

    def _save(self) -> None:
        if self.store is not None:
            self.skeleton.write(self.store.folder)

    def _fit(self) -> TokenInterpolation:
        """Every rank fits the same, from every rank's rows of the skeleton."""
        skeleton = self.skeleton
        bags = self.bags.take(self.skeleton.indices.numpy())
        halves = (slice(None, skeleton.held_out), slice(skeleton.held_out, None))
        own = [(bags.take(half), skeleton.embeddings[half]) for half in halves]
        held_out, others = zip(*self._of_all(own), strict=True)
        parts, embeddings = zip(*(p for p in (*held_out, *others) if len(p[1])), strict=True)
        count = sum(len(rows) for _, rows in held_out)
        with full_precision(torch.device("cpu")):
            return TokenInterpolation(
                self.sketch, Bags.joined(list(parts)), torch.cat(embeddings), count
            )

    def _chunks(self, interpolation: TokenInterpolation) -> Iterator[tuple[slice, Tensor]]:
        indices = self.skeleton.indices
        for span, bags in self.bags:
            with full_precision(torch.device("cpu")):
                rows = interpolation(bags)
            if self.features.normalize:
                rows = unit_rows(rows)
            if (inside := (indices >= span.start) & (indices < span.stop)).any():
                rows[indices[inside] - span.start] = self.skeleton.embeddings[inside]
            yield span, rows

    def _all_rows(self, interpolation: TokenInterpolation, in_memory: bool) -> Tensor:
        shape = (self.bags.count, len(interpolation.mean))
        if in_memory:
            rows = torch.empty(shape)
        else:
            rows = scratch(*shape)
        for span, chunk in self._chunks(interpolation):
            rows[span] = chunk
        return rows

    def _write_shards(self, interpolation: TokenInterpolation) -> None:
        store = self.store
        manifest = self.manifest
        assert store is not None
        assert manifest is not None
        names = iter(manifest.names)
        size = manifest.shard_size
        waiting = torch.empty(0, len(interpolation.mean))
        for span, rows in self._chunks(interpolation):
            waiting = torch.cat([waiting, rows])
            while len(waiting) >= size or (len(waiting) and span.stop == manifest.rows):
                name = next(names)
                if name not in manifest.shards:
                    store.add(manifest, name, waiting[:size])
                waiting = waiting[size:]

    def remarks(self) -> tuple[list[str], list[str]]:
        """The notes and the warnings. Only the first rank speaks of the whole."""
        fidelity = self.skeleton.fidelity
        seen = sum(self._of_all(len(self.skeleton.indices)))
        notes = []
        warnings = [f"Among the rows that the model saw, {each}" for each in self.skeleton.warnings]
        if self.offset:
            return [], warnings
        said = f"The model saw {seen:,} of {self.total:,} rows, and the others were interpolated"
        if fidelity is None:
            warnings.append(
                f"{said}. That is too few to tell how closely: raise skeleton= (--skeleton)."
            )
        elif fidelity < _POOR:
            warnings.append(
                f"{said}, poorly: held-out rows have a cosine of {fidelity:.2f} with their true "
                "embeddings. Raise skeleton= (--skeleton), or embed every row with 'all'."
            )
        else:
            notes.append(
                f"{said}. Held-out rows have a cosine of {fidelity:.2f} with their true "
                "embeddings. skeleton=None (--skeleton all) embeds every row."
            )
        return notes, warnings
