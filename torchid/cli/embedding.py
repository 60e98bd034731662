"""Embeddings of a file's examples, by the model that the options name."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .. import data_selection
from .._modeling.encoder import Encoder
from .._modeling.loading import add_lora, is_adapter
from .._modeling.view import ModelView
from .._records.reading import Records
from ..data_selection._provenance import provenance_of
from . import models
from .console import say
from .data import Data
from .survey import Survey

_GRADIENT_RANK = 8


class Embedding:
    """Loads its model once, and only if some examples are not vectors already."""

    def __init__(self, options: Any, kind: str) -> None:
        self.options, self.kind = options, kind
        stored = provenance_of(options.cache)
        # A cache keeps the length that it was begun with, whatever the model's default is now.
        self.max_length = options.max_length or stored.get("max_length")

    def survey(self, data: Data) -> None:
        """Say what was understood, and leave out the rows that have no gradient."""
        if data.kind != "text":
            say(f"{data.table.name}: {data.describe()}.")
            return
        model, processor = self._model_and_processor
        encoder = Encoder(ModelView(model), processor, self.max_length)
        records = Records.of(data.records, encoder.view.needs)
        is_whole = self.options.gradients or data.count == len(data.sample)
        survey = Survey.of(records if is_whole else map(records.read, data.sample), encoder)
        extent = "" if is_whole else f" in a sample of {survey.rows:,}"
        say(f"{data.table.name}: {data.describe()}; {survey.describe()}{extent}.")
        if self.options.gradients and encoder.view.generates and survey.unscored:
            first, count = next(iter(survey.unscored.values())), len(survey.unscored)
            if count == data.count:
                raise ValueError(
                    f"{first} has nothing to score, nor has any other row. Name the answers with "
                    "--completion, or leave --gradients out."
                )
            say(f"Left out {count:,} row(s) with nothing to score, first {first}.", "Warning")
            positions = data.positions()
            data.leave_out([positions[row] for row in survey.unscored])

    def token_counts(self, data: Data) -> np.ndarray:
        """For each row of the file, the tokens that the model reads of it."""
        encoder = Encoder(
            ModelView(self._model_and_processor[0]), self._model_and_processor[1], self.max_length
        )
        counts = np.zeros(data.table.extent[0])
        records = Records.of(data.records, encoder.view.needs)
        counts[data.positions()] = [encoder(record).length for record in records]
        return counts

    def select_examples(self, data: Data, size: Any, aim: Data | None, **more: Any) -> Any:
        target, options = aim and aim.records, self.options
        model, processor = self._model_and_processor
        return data_selection.select_examples(
            model,
            data.records,
            size,
            target=target,
            **self._shared(processor, options.cache),
            **more,
        )

    def _shared(self, processor: Any, cache: Path | None) -> dict[str, Any]:
        options = self.options
        sizes = {"batch_size": options.batch_size, "max_length": self.max_length}
        return sizes | {"tokenizer": processor, "output": cache, "repair": options.repair}

    def __call__(self, data: Data, cache: Path | None = None) -> Any:
        if data.kind == "vector":
            vectors = torch.empty(data.count, len(data.first.values))  # type: ignore[attr-defined]
            for row, record in zip(vectors, data.records, strict=True):
                row.copy_(torch.tensor(record.values))  # type: ignore[attr-defined]
            return vectors
        model, processor = self._model_and_processor
        shared = self._shared(processor, cache)
        if not self.options.gradients:
            return data_selection.feature_embeddings(model, data.records, shard_size=2048, **shared)
        return data_selection.gradient_embeddings(
            self._cold, data.records, shard_size=256, **shared
        )

    @cached_property
    def _cold(self) -> Any:
        model = self._model_and_processor[0]
        if hasattr(model, "peft_config"):
            return model
        # Independent of --seed, so that one cache serves every seed.
        torch.manual_seed(0)
        return add_lora(model, _GRADIENT_RANK, _GRADIENT_RANK, "all-linear")

    @cached_property
    def _model_and_processor(self) -> tuple[Any, Any]:
        options = self.options
        name, loader = models.model_name(options, self.kind), models.loader(options)
        if not options.gradients:
            return loader.for_features(name)
        model = loader.model(name, with_head=True)
        has_loss = model.can_generate() or type(model).__name__.endswith("Classification")
        if not (has_loss or is_adapter(name)):
            raise ValueError(f"--gradients needs a language model or classifier, not {name}.")
        return model, loader.processor(name)
