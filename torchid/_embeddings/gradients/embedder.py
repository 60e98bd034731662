"""Token-summed gradients of a corpus and its target, under one warmed adapter."""

import random
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..._data.corpus import Corpus
from ..._data.records.reading import Records
from ..._modeling.encoder import Encoder
from ..._modeling.examples import Example
from ..._modeling.gradient_hooks import differentiable
from ..._modeling.losses import check_targets, scored_count
from ..._modeling.runner import Runner, unit_rows
from ..._modeling.source import ModelSource
from ..._ops.batch import open_batch
from ..._storage.spill import scratch
from ..embedder import Embedded, ModelEmbedder, Options
from ..store.filling import fill
from ..store.store import WARM_UP_FILE, Store
from .backward import batching_for
from .warm_up import BATCH, WarmAdapter, warm_up

_SHARD_SIZE = 256
_LENGTH_BANDS = 5
_LEAST_STEPS = 4
_ROWS_AT_ONCE = 4096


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
        self, source: ModelSource, options: Options, *, steps: int, dim: int, seed: int
    ) -> None:
        super().__init__(source, options)
        self.steps = steps
        self.dim = dim
        self.seed = seed  # Of the warm-up. A store keeps its own adapter, whatever the seed.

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
            adapter = self._adapter(pool, store)
            # The target comes first: it is small, and a fault in it should show early.
            wanted = aim and self._runner(adapter).run(aim.records)
            embedded = self._embed_pool(pool.records, adapter, store)
        squared_lengths = open_batch(embedded.rows).rows.norms[0].cpu()
        return replace(embedded, target=wanted, scores=_trust(squared_lengths, pool.tokens))

    def _adapter(self, pool: ScoredRecords, store: Store | None) -> WarmAdapter:
        if store is None or store.stored() is None:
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
            "kind": "warm gradients",
            "dim": self.dim,
            "warmup_steps": self.steps,
            "sketch": [],
        }
        rows, manifest, warnings = fill(store, runner, records, provenance, adapter.as_bytes())
        return Embedded(rows, manifest=manifest, warnings=warnings)

    def _runner(self, adapter: WarmAdapter) -> Runner:
        return Runner(
            encoder=self.encoder,
            embed=adapter.embedding(self.encoder, self.dim),
            batching=batching_for(self.options.batch_size),
            normalize=False,
            progress=self.options.progress,
            view=adapter.views[0],
        )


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
