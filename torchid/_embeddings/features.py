"""A loaded model's pooled hidden states, for every record."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from .._data.records.reading import Records
from .._data.records.shared_text import SharedText
from .._modeling.batches import Batching
from .._modeling.encoder import Encoder
from .._modeling.runner import WINDOW, Runner
from .._modeling.view import ModelView
from .embedder import Embedded, Options
from .hidden_states import FeaturePass, Pooling
from .provenance import Provenance, sketch_of_weights, with_provenance
from .store.filling import fill

_USUAL_ROWS = 32
_TARGET_SAMPLE = 256


@dataclass(frozen=True)
class Features:
    encoder: Encoder
    options: Options
    layer: str | None = None
    pooling: Pooling | None = None
    normalize: bool = True
    shared: SharedText = field(default_factory=SharedText)  # Left out of every row.

    def embed(self, records: Records, target: Any = None) -> Embedded:
        """``target`` is `Records`, ready embeddings, or None."""
        # The target comes first: it is small, and a fault in it should show early.
        target = self.embed_target(target)
        records = self.prepared(records)
        store = self.options.store(WINDOW)
        if store is None:
            return Embedded(with_provenance(self.runner().run(records), self.provenance), target)
        rows, manifest, warnings = fill(store, self.runner(), records, self.provenance)
        return Embedded(rows, target, manifest=manifest, warnings=warnings)

    def embed_target(self, target: Any) -> Any:
        if not isinstance(target, Records):
            return target
        # A passage that a target's examples share is what they ask for; a system prompt is not.
        own = replace(SharedText.of(target.first_texts(_TARGET_SAMPLE)), passages={})
        records = target.edited(lambda record: self.shared.removed_from(own.removed_from(record)))
        return with_provenance(self._for_queries().runner().run(records), self.provenance)

    def _for_queries(self) -> "Features":
        if self.encoder.view.sentence_model is None:
            return self
        view = ModelView(self.encoder.view.model, role="query")
        own = self.encoder
        encoder = Encoder(view, own.processor, own.max_length, own.in_windows)
        encoder.template.now = self.encoder.template.now
        return replace(self, encoder=encoder)

    def prepared(self, records: Records) -> Records:
        if self.shared:
            return records.edited(self.shared.removed_from)
        return records

    def runner(self) -> Runner:
        return Runner(
            encoder=self.encoder,
            embed=FeaturePass(self.encoder, self.layer, self.pooling),
            batching=Batching(self.options.batch_size, _USUAL_ROWS),
            normalize=self.normalize,
            progress=self.options.progress,
        )

    @cached_property
    def provenance(self) -> Provenance:
        view = self.encoder.view
        # A pooler is often absent from a checkpoint, and then random at every load.
        body = [p for name, p in view.backbone().model.named_parameters() if "pooler." not in name]
        settings: Provenance = {
            "kind": "features",
            "layer": self.layer,
            "pooling": self.pooling or "mean",
            "sketch": sketch_of_weights(body),
        }
        if self.shared.as_setting() is not None:
            settings["shared_text"] = self.shared.as_setting()
        if self.encoder.in_windows:
            settings["long_texts"] = "windows"
        if view.prompt != view.default_prompt:
            settings["prompt"] = view.role
        return settings
