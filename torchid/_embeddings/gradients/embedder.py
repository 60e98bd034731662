"""Token-summed gradients of a pool and its target, under one warmed adapter."""

import random
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._data.records.reading import Records
from ..._modeling.encoder import Encoder
from ..._modeling.examples import Example
from ..._modeling.gradient_hooks import differentiable
from ..._modeling.losses import check_targets, scored_count
from ..._modeling.runner import Runner
from ..._ops.batch import open_batch
from ..embedder import Embedded, ModelEmbedder
from ..store.store import WARM_UP_FILE, Destination, embed_to_store
from .backward import batching_for
from .warm_up import BATCH, WarmAdapter, warm_up

_SHARD_SIZE = 256
_LENGTH_BANDS = 5


@dataclass
class WarmUpInputs:
    """Records that all have something to score."""

    records: Records
    tokens: Tensor  # How many labels each has.
    sample: list[Example]  # In random order.

    @classmethod
    def of(cls, records: Records, encoder: Encoder, sample_size: int, seed: int) -> "WarmUpInputs":
        records, chance = records.repeatable(), random.Random(seed)
        tokens, sample = list[int](), list[Example]()
        for record in records:
            check_targets(encoder.view, example := encoder(record))
            tokens.append(scored_count(encoder.view, example))
            slot = len(sample) if len(sample) < sample_size else chance.randrange(len(tokens))
            if slot < sample_size:
                sample[slot : slot + 1] = [example]
        chance.shuffle(sample)
        records.length = len(tokens)
        return cls(records, torch.tensor(tokens), sample)


@dataclass(frozen=True)
class WarmGradients(ModelEmbedder):
    steps: int = 64
    dim: int = 4096
    method = "matching"

    def embed(self, pool: Records, target: Any, seed: int) -> Embedded:
        if not (target is None or isinstance(target, Records)):
            raise ValueError("To match gradients, the target must hold examples, not embeddings.")
        encoder, destination = self.encoder, self.options.destination(_SHARD_SIZE)
        aim = target and WarmUpInputs.of(self.read(target), encoder, 0, seed)
        checked = WarmUpInputs.of(self.read(pool), encoder, BATCH * max(self.steps, 4), seed)
        with differentiable():
            adapter = self._adapter(checked, destination)
            runner = partial(
                Runner,
                encoder,
                adapter.embedding(encoder, self.dim),
                batching_for(self.options.batch_size),
                normalize=False,
                progress=self.options.progress,
                view=adapter.views[0],
            )
            # The target comes first: it is small, and a fault in it should show early.
            wanted = aim and runner().run(aim.records)
            rows: Any
            if destination is None:
                rows = runner().run(checked.records)
            else:
                settings = {"kind": "warm gradients", "dim": self.dim, "warmup_steps": self.steps}
                provenance = settings | {"sketch": []}
                rows = embed_to_store(
                    runner(), checked.records, destination, provenance, adapter.as_bytes()
                )
        squared_lengths = open_batch(rows).rows.norms[0].cpu()
        return Embedded(rows, wanted, _trust(squared_lengths, checked.tokens))

    def _adapter(self, pool: WarmUpInputs, destination: Destination | None) -> WarmAdapter:
        if destination is None or destination.stored() is None:
            # At most one epoch: rows that the adapter has learnt by heart have no gradient.
            steps = min(self.steps, max(len(pool.tokens) // BATCH, 4))
            return warm_up(self.encoder, pool.sample, steps, self.options)
        if not (path := destination.folder / WARM_UP_FILE).exists():
            raise ValueError(
                f"{path.parent} holds embeddings without a warmed adapter. Its shards are "
                "untouched: pass it to select, or name a new output folder."
            )
        return WarmAdapter.read(path, self.encoder.view)


def _trust(squared_lengths: Tensor, tokens: Tensor) -> Tensor:
    """A wrong answer's gradient is long for its tokens. Rows are compared with ones as long."""
    surprise, trust = squared_lengths / tokens, torch.ones(len(tokens))
    edges = tokens.sort().values[torch.arange(1, _LENGTH_BANDS) * len(tokens) // _LENGTH_BANDS]
    bands = torch.bucketize(tokens, edges)
    for band in (bands == number for number in bands.unique()):
        trust[band] = (surprise[band].median() / surprise[band]).nan_to_num(1.0).clamp(1e-3, 1)
    return trust
