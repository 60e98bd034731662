"""The protocol by which every tool turns a corpus into rows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from .. import __version__
from .._data.corpus import Corpus
from .._data.records.reading import Records
from .._messages import note, warn
from .._modeling.encoder import Encoder
from .._modeling.source import ModelSource
from .._modeling.survey import Survey
from .._modeling.view import ModelView
from .._storage.checksums import fingerprint
from .._storage.distributed import Group, gather, rank_in, size_of
from .._storage.files import PathLike
from .._storage.manifest import MANIFEST, Manifest
from .store.receipt import Receipt
from .store.store import Store

_COUNTED_AT_ONCE = 1024


@dataclass(frozen=True, kw_only=True)
class Options:
    """How a model is run, and where its rows are kept."""

    batch_size: int | None = None
    max_length: int | None = None
    progress: bool = True
    output: PathLike | None = None
    shard_size: int | None = None
    repair: bool = False
    follows_data: bool = False  # Whether ``output`` is a cache, which follows edits to its data.

    def within(self, *folders: str) -> "Options":
        """With a store of its own, inside this one's folder."""
        if self.output is None:
            return self
        return replace(self, output=Path(self.output, *folders))

    def for_rank(self, group: Group) -> "Options":
        if group is None:
            return self
        return self.within(f"rank-{rank_in(group)}")

    def stored(self) -> Manifest | None:
        if self.output is None:
            return None
        folder = Path(self.output).expanduser()
        if (folder / MANIFEST).is_file():
            return Manifest.read(folder)
        return None

    def resumed(self) -> "Options":
        """A store keeps the length and the shards that it was begun with."""
        stored = self.stored()
        if stored is None:
            return self
        max_length = self.max_length or stored.settings.get("max_length")
        return replace(self, max_length=max_length, shard_size=stored.shard_size)

    def began_in_windows(self) -> bool | None:
        """None if there is no store yet."""
        stored = self.stored()
        if stored is None:
            return None
        return "long_texts" in stored.settings

    def store(self, usual_shard_size: int) -> Store | None:
        if self.output is None:
            return None
        if self.shard_size is None:
            shard_size = usual_shard_size
        else:
            shard_size = self.shard_size
        return Store.at(self.output, shard_size, repair=self.repair, follows_data=self.follows_data)


@dataclass(frozen=True)
class Embedded:
    rows: Any  # One for each record, in any form that `select` takes.
    target: Any = None
    scores: Tensor | None = None  # How far each row can be trusted.
    fidelity: float | None = None
    seen: Tensor | None = None  # Of interpolated rows, those that the model ran on.
    manifest: Manifest | None = None  # Of the store that holds the rows, as it was then.
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def report(self) -> None:
        for message in self.notes:
            note(message)
        for message in self.warnings:
            warn(message)


class Embedder(ABC):
    method: ClassVar[str] = "kernel"  # The strategy that suits its rows.

    def usable(self, corpus: Corpus, skip_unusable: bool) -> Corpus:
        """Says what was understood, and may leave out the rows that cannot be embedded."""
        return corpus

    def count_tokens(self, corpus: Corpus) -> np.ndarray:
        raise ValueError("Counting tokens needs text and a model. Name a column of costs.")

    @abstractmethod
    def embed(self, corpus: Corpus, target: Corpus | None = None) -> Embedded: ...


class ReadyEmbeddings(Embedder):
    """Those that the corpus has already."""

    def embed(self, corpus: Corpus, target: Corpus | None = None) -> Embedded:
        if target is None:
            return Embedded(corpus.embeddings())
        if not target.has_embeddings:
            raise ValueError("With ready embeddings, the target must be embeddings too.")
        return Embedded(corpus.embeddings(), target.embeddings())


class ModelEmbedder(Embedder):
    """Loads its model when it first needs it, and so never for rows that its cache holds."""

    def __init__(self, source: ModelSource, options: Options, group: Group = None) -> None:
        self.source = source
        self.options = options
        self.group = group

    @abstractmethod
    def compute(self, corpus: Corpus, target: Corpus | None) -> Embedded:
        """Through the model, which checks whatever the store holds already."""

    @abstractmethod
    def settings(self) -> list[Any]:
        """What else the rows depend on, beside the model, the data and ``max_length``."""

    def accepts(self, manifest: Manifest) -> bool:
        """Whether a store that fits those settings is what was asked for."""
        return True

    @cached_property
    def encoder(self) -> Encoder:
        model, processor = self.source.loaded
        max_length = self.options.resumed().max_length
        return Encoder(ModelView(model), processor, max_length, self.reads_in_windows())

    def reads_in_windows(self) -> bool:
        return False

    def records_of(self, corpus: Corpus) -> Records:
        """As this model needs them."""
        return Records.of(corpus.records, self.encoder.view.needs)

    def embed(self, corpus: Corpus, target: Corpus | None = None) -> Embedded:
        if target is None:
            cached = self._cached(corpus)
        else:
            cached = None
        if all(gather(self.group, cached is not None)):
            assert cached is not None
            embedded = cached
        else:
            embedded = self.compute(corpus, target)
            self._write_receipt(corpus, embedded)
        embedded.report()
        return embedded

    def usable(self, corpus: Corpus, skip_unusable: bool) -> Corpus:
        if corpus.contents is None:
            return corpus
        receipt = self._receipt(corpus)
        if receipt is None and corpus.kind == "text":
            return self._surveyed(corpus, skip_unusable and self.source.for_gradients)
        if self.options.progress:
            note(f"{corpus.describe()}.")
        if receipt is None or not skip_unusable:
            return corpus
        return _without_unscored(corpus, set(receipt.left_out.tolist()) - corpus.left_out)

    def _surveyed(self, corpus: Corpus, skips_unscored: bool) -> Corpus:
        records = self.records_of(corpus)
        if skips_unscored or corpus.count == len(corpus.sample):
            survey = Survey.of(records, self.encoder)
            extent = ""
        else:
            survey = Survey.of(map(records.read, corpus.sample), self.encoder)
            extent = f" in a sample of {survey.rows:,}"
        if self.options.progress:
            note(f"{corpus.describe()}; {survey.describe()}{extent}.")
        if not (skips_unscored and self.encoder.view.generates):
            return corpus
        if len(survey.unscored) == corpus.count:
            raise ValueError(
                f"{survey.unscored[0]} has nothing to score, nor has any other row. Name the "
                "answers with completion= (--completion), or choose by features."
            )
        return _without_unscored(corpus, set(corpus.positions()[list(survey.unscored)].tolist()))

    def count_tokens(self, corpus: Corpus) -> np.ndarray:
        stream = iter(self.records_of(corpus))
        counts = []
        while window := list(islice(stream, _COUNTED_AT_ONCE)):
            counts += [example.length for example in self.encoder.each(window)]
        if not any(counts):
            return super().count_tokens(corpus)
        return np.array(counts, np.float64)

    def _request(self, corpus: Corpus) -> str | None:
        """A checksum of the whole call. None where it has no cache, or cannot be known again."""
        if self.options.output is None or self.source.version is None:
            return None
        call = [self.settings(), self.options.max_length, size_of(self.group)]
        return fingerprint([__version__, self.source.version, call, corpus.checksum()])[0]

    def _receipt(self, corpus: Corpus) -> Receipt | None:
        manifest = self.options.stored()
        if manifest is None or not self.accepts(manifest):
            return None
        assert self.options.output is not None
        receipt = Receipt.read(Path(self.options.output).expanduser())
        if receipt is None or receipt.shards != manifest.shards:
            return None
        if receipt.request == self._request(corpus):
            return receipt
        return None

    def _cached(self, corpus: Corpus) -> Embedded | None:
        receipt = self._receipt(corpus)
        if receipt is None or set(receipt.left_out.tolist()) != corpus.left_out:
            return None
        store = self.options.store(1)
        assert store is not None
        rows = store.open_if_whole(receipt.shards)
        if rows is None:
            return None
        return Embedded(
            rows,
            scores=receipt.scores,
            fidelity=receipt.fidelity,
            seen=receipt.seen,
            notes=tuple(receipt.notes),
            warnings=tuple(receipt.warnings),
        )

    def _write_receipt(self, corpus: Corpus, embedded: Embedded) -> None:
        request = self._request(corpus)
        # Otherwise the model read other columns than the corpus did, and so perhaps other files.
        is_read_alike = corpus.kind in self.encoder.view.needs.kinds
        if request is None or embedded.manifest is None or not is_read_alike:
            return
        receipt = Receipt(
            request=request,
            shards=embedded.manifest.shards,
            left_out=Receipt.positions(corpus.left_out),
            scores=embedded.scores,
            seen=embedded.seen,
            fidelity=embedded.fidelity,
            notes=list(embedded.notes),
            warnings=list(embedded.warnings),
        )
        receipt.write(embedded.rows.path)


def _without_unscored(corpus: Corpus, positions: set[int]) -> Corpus:
    if not positions:
        return corpus
    first = corpus.rows.take([min(positions)])[0].place
    warn(f"Left out {len(positions):,} row(s) with nothing to score, first {first}.")
    return corpus.without(positions)
