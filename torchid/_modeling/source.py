"""A model as a caller gives it: a module, a name, or nothing for the default."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import nn

from .._storage.files import PathLike

_FOR_FEATURES = {
    "text": "sentence-transformers/all-MiniLM-L6-v2",
    "image": "facebook/dinov2-small",
    "audio": "openai/whisper-tiny",
}
_FOR_GRADIENTS = {"text": "distilbert/distilgpt2", "audio": "openai/whisper-tiny"}


@dataclass(frozen=True)
class ModelSource:
    """Loads at most once, and only when it is needed. ``kind`` is of the data."""

    model: nn.Module | PathLike | None
    tokenizer: Any = None
    for_gradients: bool = False
    device: str = "auto"
    trust_remote_code: bool = False
    dtype: str | None = None
    kind: str = "text"

    @property
    def name(self) -> str | None:
        """None for a model that was given as a module."""
        if self.model is not None:
            return os.fspath(self.model) if isinstance(self.model, str | os.PathLike) else None
        if (
            name := (_FOR_GRADIENTS if self.for_gradients else _FOR_FEATURES).get(self.kind)
        ) is None:
            raise ValueError(f"There is no default model for this {self.kind} data. Name one.")
        return name

    @cached_property
    def loaded(self) -> tuple[Any, Any]:
        """The model and its processor."""
        if (name := self.name) is None:
            return self.model, self.tokenizer
        from .loading import Loader, is_adapter

        loader = Loader(self.device, self.trust_remote_code, self.dtype)
        if not self.for_gradients:
            model, own = loader.for_features(name)
            return model, own if self.tokenizer is None else self.tokenizer
        model = loader.model(name, with_head=True)
        has_loss = model.can_generate() or "For" in type(model).__name__
        if not (has_loss or is_adapter(name)):
            raise ValueError(f"Gradients need a language model or a classifier, not {name}.")
        return model, loader.processor(name) if self.tokenizer is None else self.tokenizer

    def outline(self) -> tuple[Any, Any]:
        """As `loaded`, but enough only to encode for: a language model comes without weights."""
        from .loading import Loader, find_file

        name = self.name
        if name is None or (find_file(name, "modules.json") and not self.for_gradients):
            return self.loaded
        loader = Loader("cpu", self.trust_remote_code)
        return loader.outline(name), self.tokenizer or loader.processor(name)
