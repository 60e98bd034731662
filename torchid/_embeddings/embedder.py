"""The protocol that every way of turning records into rows follows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any, ClassVar, NamedTuple

import numpy as np
from torch import Tensor

from .._data.corpus import Examples
from .._data.records.reading import Records
from .._messages import note, warn
from .._modeling.encoder import Encoder
from .._modeling.source import ModelSource
from .._modeling.survey import Survey
from .._modeling.view import ModelView
from .._storage.files import PathLike
from .store.store import Destination

_COUNTED_AT_ONCE = 1024


class Embedded(NamedTuple):
    rows: Any  # One for each record, in any form that `select` takes.
    target: Any = None
    scores: Tensor | None = None  # How far each row can be trusted.
    fidelity: float | None = None
    seen: Tensor | None = None  # Of interpolated rows, those that the model ran on.


class Embedder(ABC):
    """Instances are immutable, and hold only a model and options."""

    method: ClassVar[str] = "kernel"  # The strategy that suits its rows.

    def survey(self, examples: Examples, skip_unusable: bool) -> None:  # noqa: B027
        """Say what was understood, and perhaps leave out the rows that cannot be embedded."""

    def count_tokens(self, records: Records) -> np.ndarray:
        raise ValueError("Counting tokens needs text and a model. Name a column of costs.")

    @abstractmethod
    def embed(self, pool: Any, target: Any, seed: int) -> Embedded:
        """``pool`` is `Records`. So is ``target``, unless it is None or embeddings already."""


@dataclass(frozen=True)
class Options:
    """How a model is run, and where its rows are kept."""

    batch_size: int | None = None
    max_length: int | None = None
    progress: bool = True
    output: PathLike | None = None
    shard_size: int | None = None
    repair: bool = False
    follows_data: bool = False  # Whether ``output`` is a cache, which follows edits to its data.

    def destination(self, usual_shard_size: int) -> Destination | None:
        if self.output is None:
            return None
        size = usual_shard_size if self.shard_size is None else self.shard_size
        return Destination.of(self.output, size, self.repair, self.follows_data)


@dataclass(frozen=True)
class ModelEmbedder(Embedder):
    source: ModelSource
    options: Options

    @cached_property
    def encoder(self) -> Encoder:
        model, processor = self.source.loaded
        return Encoder(ModelView(model), processor, self.options.max_length)

    def read(self, records: Records) -> Records:
        """As this model needs them."""
        return Records.of(records, self.encoder.view.needs)

    def survey(self, examples: Examples, skip_unusable: bool) -> None:
        is_text, skips = examples.kind == "text", skip_unusable and self.source.for_gradients
        said = f"{examples.table.name}: {examples.describe()}"
        if is_text:
            records, is_whole = (
                self.read(examples.records),
                skips or examples.count == len(examples.sample),
            )
            survey = Survey.of(
                records if is_whole else map(records.read, examples.sample), self.encoder
            )
            said += f"; {survey.describe()}" + (
                "" if is_whole else f" in a sample of {survey.rows:,}"
            )
        if self.options.progress:
            note(f"{said}.")
        if is_text and skips and self.encoder.view.generates and survey.unscored:
            first, count = next(iter(survey.unscored.values())), len(survey.unscored)
            if count == examples.count:
                raise ValueError(
                    f"{first} has nothing to score, nor has any other row. Name the answers with "
                    "completion= (--completion), or choose by features."
                )
            warn(f"Left out {count:,} row(s) with nothing to score, first {first}.")
            examples.leave_out(examples.positions()[list(survey.unscored)].tolist())

    def count_tokens(self, records: Records) -> np.ndarray:
        stream = iter(self.read(records))
        windows = iter(lambda: list(islice(stream, _COUNTED_AT_ONCE)), [])
        lengths = (example.length for part in windows for example in self.encoder.each(part))
        if not (counts := np.fromiter(lengths, np.float64)).any():
            return super().count_tokens(records)
        return counts
