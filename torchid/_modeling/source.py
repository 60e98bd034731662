"""A model as a caller gives it: a module, a name, or nothing for the default."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import regex
from torch import nn

from .._data.corpus import Corpus
from .._data.records.shared_text import texts_of
from .._storage.files import PathLike
from . import hub
from .view import ModelView

_DEFAULT_ENCODERS = {
    "text": "sentence-transformers/all-MiniLM-L6-v2",
    "image": "facebook/dinov2-small",
    "audio": "openai/whisper-tiny",
}


MULTILINGUAL = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"
# The English default has few tokens, or none, for other scripts than the Latin.
_OTHER_SCRIPTS = regex.compile(r"[^\P{L}\p{Latin}\p{Common}]")
_LETTERS = regex.compile(r"\p{L}")
_SHARE_OF_LETTERS = 0.3
_SHARE_OF_ROWS = 0.01
_READ_CHARACTERS = 1000


@dataclass(frozen=True, kw_only=True)
class ModelSource:
    """Loads at most once, and only when it is needed. A copy would load again."""

    model: nn.Module | PathLike | None
    tokenizer: Any = None
    for_gradients: bool = False
    device: str = "auto"
    trust_remote_code: bool = False
    dtype: str | None = None

    def __post_init__(self) -> None:
        if self.for_gradients and self.model is None:
            raise ValueError(
                "This needs the model that you will train, since another model's gradients say "
                "little of it. Name it, with --model."
            )

    def or_default(self, corpus: Corpus) -> "ModelSource":
        """The default is one that can read the corpus."""
        if self.model is not None:
            return self
        if corpus.kind not in _DEFAULT_ENCODERS:
            raise ValueError(f"There is no default model for this {corpus.kind} data. Name one.")
        if corpus.kind == "text" and _has_other_scripts(corpus):
            return replace(self, model=MULTILINGUAL)
        return replace(self, model=_DEFAULT_ENCODERS[corpus.kind])

    @property
    def name(self) -> str | None:
        """None for a model that was given as a module."""
        if isinstance(self.model, str | os.PathLike):
            return os.path.expanduser(self.model)
        return None

    def read(self, corpus: Corpus, skip_empty: bool) -> Corpus:
        """The corpus as this model takes it. Plain rows are read without loading the model."""
        if corpus.contents is not None:
            return corpus
        if self.model is None or (self.name is not None and corpus.is_plain):
            return corpus.read(skip_empty=skip_empty, for_a_model=self.model is not None)
        needs = replace(ModelView(self.loaded[0]).needs, extras=not skip_empty)
        return corpus.read(skip_empty=skip_empty, needs=needs)

    @cached_property
    def version(self) -> list[Any] | None:
        """What tells this model from any other without loading it. None if nothing does."""
        if self.name is None or self.tokenizer is not None:
            return None
        files = hub.version_of(self.name)
        return files and [files, self.dtype]

    @cached_property
    def loaded(self) -> tuple[Any, Any]:
        """The model and its processor."""
        name = self.name
        if name is None:
            return self.model, self.tokenizer
        if not self.for_gradients and hub.is_sentence_model(name):
            return self._loader().sentence_model(name), self.tokenizer
        model = self._loader().model(name, with_head=self.for_gradients)
        has_loss = model.can_generate() or "For" in type(model).__name__
        if self.for_gradients and not (has_loss or hub.is_adapter(name)):
            raise ValueError(f"Gradients need a language model or a classifier, not {name}.")
        return model, self._processor

    def with_classifier_head(self, classes: int, kind: str, keeps_head: bool) -> tuple[Any, Any]:
        """In the place of `loaded`. A module keeps the head that it has."""
        if self.name is None:
            return self.loaded
        return self._loader().classifier(self.name, classes, kind, keeps_head), self._processor

    @cached_property
    def outline(self) -> tuple[Any, Any]:
        """As `loaded`, but enough only to encode for: a language model comes without weights."""
        name = self.name
        if name is None or (not self.for_gradients and hub.is_sentence_model(name)):
            return self.loaded
        return self._loader().outline(name), self._processor

    @cached_property
    def _processor(self) -> Any:
        if self.tokenizer is not None:
            return self.tokenizer
        return self._loader().processor(self.name)

    def _loader(self) -> Any:
        from .loading import Loader  # It imports transformers, which takes seconds.

        return Loader(self.device, self.trust_remote_code, self.dtype)


def _has_other_scripts(corpus: Corpus) -> bool:
    rows = 0
    for row in corpus.sample:
        texts = texts_of(corpus.records.read(row))
        rows += any(_is_in_another_script(text[:_READ_CHARACTERS]) for text in texts)
    return rows > max(_SHARE_OF_ROWS * len(corpus.sample), 1) or rows == len(corpus.sample)


def _is_in_another_script(text: str) -> bool:
    if text.isascii():
        return False
    return len(_OTHER_SCRIPTS.findall(text)) > _SHARE_OF_LETTERS * len(_LETTERS.findall(text))
