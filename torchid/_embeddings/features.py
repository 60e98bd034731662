"""A model's pooled hidden states, for every row."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from .._data.records.reading import Records
from .._data.records.shared_text import SharedText
from .._modeling.batches import Batching
from .._modeling.runner import WINDOW, Runner
from .embedder import Embedded, ModelEmbedder
from .hidden_states import FeaturePass, Pooling
from .provenance import Provenance, sketch_of_weights, with_provenance
from .store.store import embed_to_store

_USUAL_ROWS = 32


@dataclass(frozen=True)
class Features(ModelEmbedder):
    layer: str | None = None
    pooling: Pooling | None = None
    normalize: bool = True
    shared: SharedText = field(default_factory=SharedText)  # Left out of every row.

    def without(self, shared: SharedText) -> "Features":
        return replace(self, shared=shared) if shared else self

    def embed(self, pool: Records, target: Any, seed: int) -> Embedded:
        # The target comes first: it is small, and a fault in it should show early.
        target, records = self.embed_target(target), self.prepared(pool)
        if (destination := self.options.destination(WINDOW)) is None:
            return Embedded(with_provenance(self.runner().run(records), self.provenance), target)
        return Embedded(
            embed_to_store(self.runner(), records, destination, self.provenance), target
        )

    def embed_target(self, target: Any) -> Any:
        if not isinstance(target, Records):
            return target
        # A passage that a target's examples share is what they ask for; a system prompt is not.
        own = replace(SharedText.of(self.read(target).first_texts(256)), passages={})
        records = self.read(target).edited(lambda r: self.shared.removed_from(own.removed_from(r)))
        return with_provenance(self.runner().run(records), self.provenance)

    def prepared(self, records: Records) -> Records:
        records = self.read(records)
        return records.edited(self.shared.removed_from) if self.shared else records

    def runner(self) -> Runner:
        embed = FeaturePass(self.encoder, self.layer, self.pooling)
        batching = Batching(self.options.batch_size, _USUAL_ROWS)
        return Runner(self.encoder, embed, batching, self.normalize, self.options.progress)

    @cached_property
    def provenance(self) -> Provenance:
        # A pooler is often absent from a checkpoint, and then random at every load.
        body = self.encoder.view.backbone().model.named_parameters()
        sketch = sketch_of_weights(p for name, p in body if "pooler." not in name)
        settings = {"kind": "features", "layer": self.layer, "pooling": self.pooling or "mean"}
        shared = {"shared_text": self.shared.as_setting()} if self.shared else {}
        return settings | shared | {"sketch": sketch}
