"""Token-summed gradients of a pool and its target, under one warmed adapter."""

import random
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..._modeling.batches import Batching
from ..._modeling.encoder import Encoder
from ..._modeling.examples import Example
from ..._modeling.losses import check_targets, scored_count
from ..._modeling.runner import Runner
from ..._records.reading import Records
from ..._storage.manifest import MANIFEST
from .._store.store import WARM_UP_FILE, check_folder, embed_to_store
from .backward import USUAL_ROWS
from .warm_up import BATCH, WarmAdapter, warm_up

_SHARD_SIZE = 256


@dataclass
class Checked:
    """Records that all have something to score."""

    records: Records
    tokens: Tensor  # How many labels each has.
    sample: list[Example]  # In random order.

    @classmethod
    def of(cls, records: Records, encoder: Encoder, sample_size: int, seed: int) -> "Checked":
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
class WarmGradients:
    encoder: Encoder
    steps: int
    dim: int
    batch_size: int | None
    progress: bool
    output: Path | None
    repair: bool

    @property
    def sample_size(self) -> int:
        return BATCH * max(self.steps, 4)

    def __call__(self, pool: Checked, target: Checked | None) -> tuple[Any, Tensor | None]:
        adapter = self._adapter(pool)
        runner = partial(
            Runner,
            self.encoder,
            adapter.embedding(self.encoder, self.dim),
            Batching(self.batch_size, USUAL_ROWS),
            normalize=False,
            progress=self.progress,
            view=adapter.views[0],
        )
        # The target comes first: it is small, and a fault in it should show early.
        aim = None if target is None else runner().run(target.records)
        if self.output is None:
            return runner().run(pool.records), aim
        settings = {"kind": "warm gradients", "dim": self.dim, "warmup_steps": self.steps}
        store = embed_to_store(
            runner(), pool.records, self.output, _SHARD_SIZE, self.repair, settings, [],
            adapter.as_bytes(),
        )  # fmt: skip
        return store, aim

    def _adapter(self, pool: Checked) -> WarmAdapter:
        folder = self.output and check_folder(self.output)
        if folder is None or not (folder / MANIFEST).exists():
            # At most one epoch: rows that the adapter has learnt by heart have no gradient.
            steps = min(self.steps, max(len(pool.tokens) // BATCH, 4))
            return warm_up(self.encoder, pool.sample, steps, self.progress)
        if not (folder / WARM_UP_FILE).exists():
            raise ValueError(
                f"{folder} holds embeddings without a warmed adapter. Its shards are untouched: "
                "pass it to select, or name a new output folder."
            )
        return WarmAdapter.read(folder / WARM_UP_FILE, self.encoder.view)
