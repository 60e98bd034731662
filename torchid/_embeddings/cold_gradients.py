"""Unit gradients under an adapter that has not been trained, to be covered."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch

from .._data.records.reading import Records
from .._modeling.placement import seeming_loaded
from .._modeling.trainable_copy import sharing_copy
from ..data_selection._gradient_embeddings import gradient_embeddings
from .embedder import Embedded, ModelEmbedder

_RANK, _SHARD_SIZE = 8, 256


@dataclass(frozen=True)
class ColdGradients(ModelEmbedder):
    dim: int = 4096

    def embed(self, pool: Records, target: Any, seed: int) -> Embedded:
        options: dict[str, Any] = vars(self.options) | {
            "shard_size": self.options.shard_size or _SHARD_SIZE
        }
        options |= {"tokenizer": self.source.loaded[1], "dim": self.dim}
        del options["follows_data"]
        if isinstance(target, Records):
            in_memory: dict[str, Any] = options | {"output": None, "like": self.options.output}
            target = gradient_embeddings(self._adapted, target, **in_memory)
        return Embedded(gradient_embeddings(self._adapted, pool, **options), target)

    @cached_property
    def _adapted(self) -> Any:
        from .._modeling.loading import add_lora

        model = self.source.loaded[0]
        if hasattr(model, "peft_config") or not self.encoder.view.is_transformers:
            return model
        # The same for every seed, so that one store serves them all.
        torch.default_generator.manual_seed(0)
        with seeming_loaded(copy := sharing_copy(model, set())[0]):
            return add_lora(copy, _RANK, _RANK, "all-linear")
