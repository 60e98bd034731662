"""Token-summed gradients of a corpus and its target, under one warmed adapter."""

import random
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..._data.corpus import Corpus
from ..._data.records.forms import Record
from ..._data.records.reading import Records
from ..._modeling.encoder import Encoder
from ..._modeling.examples import Example
from ..._modeling.gradient_hooks import differentiable
from ..._modeling.losses import check_targets, scored_count
from ..._modeling.runner import Runner, unit_rows
from ..._modeling.source import ModelSource
from ..._ops.batch import open_batch
from ..._storage.files import PathLike
from ..._storage.manifest import Manifest
from ..._storage.spill import scratch
from ..embedder import Embedded, ModelEmbedder, Options
from ..provenance import WARM_GRADIENTS, Provenance, head_setting, provenance_of, with_provenance
from ..store.filling import fill
from ..store.fingerprints import has_weights
from ..store.store import WARM_UP_FILE, Store
from .backward import batching_for, wide_head
from .warm_up import BATCH, WarmAdapter, rewound, warm_up

_SHARD_SIZE = 256
_LENGTH_BANDS = 5
_LEAST_STEPS = 4
_ROWS_AT_ONCE = 4096
_OF_THE_GRADIENTS = ("kind", "dim", "warmup_steps", "head")


@dataclass
class ScoredRecords:
    """Records that all have something to score."""

    records: Records
    tokens: Tensor  # How many labels each has.
    sample: list[Example]  # In random order.

    @classmethod
    def of(cls, records: Records, encoder: Encoder, sample_size: int, seed: int) -> "ScoredRecords":
        chance = random.Random(seed)
        tokens: list[int] = []
        sample: list[Example] = []
        for record in records:
            example = encoder(record)
            check_targets(encoder.view, example)
            tokens.append(scored_count(encoder.view, example))
            if len(sample) < sample_size:
                sample.append(example)
            elif (slot := chance.randrange(len(tokens))) < sample_size:
                sample[slot] = example
        chance.shuffle(sample)
        return cls(records, torch.tensor(tokens), sample)


class GradientEmbedder(ModelEmbedder):
    method = "matching"

    def __init__(
        self,
        source: ModelSource,
        options: Options,
        *,
        steps: int,
        dim: int,
        seed: int,
        rewinds: bool = False,
    ) -> None:
        """With ``rewinds``, the model's own trained adapter takes the place of a warm-up."""
        super().__init__(source, options)
        self.steps = steps
        self.rewinds = rewinds
        self.dim = dim
        self.seed = seed  # Of the warm-up. A store keeps its own adapter, whatever the seed.
        self._used: WarmAdapter | None = None

    def settings(self) -> list[Any]:
        return ["gradients", self.steps, self.dim]

    def compute(self, corpus: Corpus, target: Corpus | None) -> Embedded:
        aim = None
        if target is not None and target.contents is None:
            raise ValueError(
                "Under gradients the target must hold examples, which are embedded with the same "
                "warmed adapter. To choose among ready embeddings, use select."
            )
        if target is not None:
            aim = ScoredRecords.of(self.records_of(target), self.encoder, 0, self.seed)
        sample_size = BATCH * max(self.steps, _LEAST_STEPS)
        pool = ScoredRecords.of(self.records_of(corpus), self.encoder, sample_size, self.seed)
        store = self.options.resumed().store(_SHARD_SIZE)
        with differentiable():
            adapter = self._used = self._adapter(pool, store)
            # The target comes first: it is small, and a fault in it should show early.
            wanted = aim and self._runner(adapter).run(aim.records)
            embedded = self._embed_pool(pool.records, adapter, store)
        squared_lengths = open_batch(embedded.rows).rows.norms[0].cpu()
        return replace(embedded, target=wanted, scores=_trust(squared_lengths, pool.tokens))

    def beside_the_pool(self, records: list[Record]) -> Tensor:
        """After `embed`: further rows, under the adapter that the pool's were embedded with."""
        with differentiable():
            if self._used is None:
                assert self.options.output is not None
                path = Path(self.options.output).expanduser() / WARM_UP_FILE
                self._used = WarmAdapter.read(path, self.encoder.view)
            return self._runner(self._used).embed_examples(list(map(self.encoder, records)))

    def check(self, records: list[Record]) -> None:
        for record in records:
            check_targets(self.encoder.view, self.encoder(record))

    def _head(self, adapter: WarmAdapter) -> Provenance:
        return head_setting(bool(wide_head(adapter.views[0])), provenance_of(self.options.output))

    def _adapter(self, pool: ScoredRecords, store: Store | None) -> WarmAdapter:
        if store is None or store.stored() is None:
            if self.rewinds:
                return rewound(self.encoder.view)
            # At most one epoch: rows that the adapter has learnt by heart have no gradient.
            steps = min(self.steps, max(len(pool.tokens) // BATCH, _LEAST_STEPS))
            return warm_up(self.encoder, pool.sample, steps, self.options)
        if not (store.folder / WARM_UP_FILE).exists():
            raise ValueError(
                f"{store.folder} holds embeddings without a warmed adapter. Its shards are "
                "untouched: pass it as ready embeddings, or name a new output folder."
            )
        return WarmAdapter.read(store.folder / WARM_UP_FILE, self.encoder.view)

    def _embed_pool(self, records: Records, adapter: WarmAdapter, store: Store | None) -> Embedded:
        runner = self._runner(adapter)
        if store is None:
            return Embedded(runner.run(records))
        provenance = {
            "kind": WARM_GRADIENTS,
            "dim": self.dim,
            "warmup_steps": self.steps,
            "sketch": [],
            **self._head(adapter),
        }
        rows, manifest, warnings = fill(store, runner, records, provenance, adapter.as_bytes())
        return Embedded(rows, manifest=manifest, warnings=warnings)

    def _runner(self, adapter: WarmAdapter) -> Runner:
        return _runner_of(adapter, self.encoder, self.dim, bool(self._head(adapter)), self.options)


def as_directions(embedded: Embedded) -> Embedded:
    """For a strategy that measures distances, which a summed gradient's length would rule."""
    rows = scratch(*embedded.rows.shape)
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        span = slice(start, start + _ROWS_AT_ONCE)
        rows[span] = unit_rows(embedded.rows[span])
    if embedded.target is None:
        return Embedded(rows)
    return Embedded(rows, unit_rows(embedded.target))


def _trust(squared_lengths: Tensor, tokens: Tensor) -> Tensor:
    """A wrong answer's gradient is long for its tokens. Rows are compared with ones as long."""
    surprise = squared_lengths / tokens
    trust = torch.ones(len(tokens))
    edges = tokens.sort().values[torch.arange(1, _LENGTH_BANDS) * len(tokens) // _LENGTH_BANDS]
    bands = torch.bucketize(tokens, edges)
    for number in bands.unique():
        band = bands == number
        trust[band] = (surprise[band].median() / surprise[band]).nan_to_num(1.0).clamp(1e-3, 1)
    return trust


def embed_like(store: PathLike, encoder: Encoder, records: Records, options: Options) -> Embedded:
    """New rows under a store's own warmed adapter, so that they can be compared with its rows."""
    folder = Path(store).expanduser()
    manifest = Manifest.read(folder)
    if not has_weights(encoder.view, manifest):
        raise ValueError(
            f"{folder} was made with other model weights, those of {manifest.model['name']}. "
            "Pass that model, as it was before any training."
        )
    settings = {k: v for k, v in manifest.settings.items() if k in _OF_THE_GRADIENTS}
    with differentiable():
        adapter = WarmAdapter.read(folder / WARM_UP_FILE, encoder.view)
        runner = _runner_of(adapter, encoder, settings["dim"], "head" in settings, options)
        runner.check = partial(check_targets, encoder.view)
        output = options.store(_SHARD_SIZE)
        if output is None:
            return Embedded(with_provenance(runner.run(records), provenance_of(folder)))
        warm_up = (folder / WARM_UP_FILE).read_bytes()
        filled = fill(output, runner, records, settings | {"sketch": []}, warm_up)
    return Embedded(filled.rows, warnings=filled.warnings)


def _runner_of(
    adapter: WarmAdapter, encoder: Encoder, dim: int, widens_head: bool, options: Options
) -> Runner:
    return Runner(
        encoder=encoder,
        embed=adapter.embedding(encoder, dim, widens_head),
        batching=batching_for(options.batch_size),
        normalize=False,
        progress=options.progress,
        view=adapter.views[0],
    )
