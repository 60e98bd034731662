"""The data and the model of a comparison, opened and checked before anything trains."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._data.corpus import Examples, UsableRows
from .._data.labels import Labels
from .._data.outputs import check_writable
from .._data.records.reading import Records
from .._modeling.encoder import Encoder
from .._modeling.loading import Loader
from .._modeling.source import ModelSource
from .._modeling.view import ModelView
from .._selectors.base import check_count
from ..data_selection._audit.audit_examples import labels_of
from ..data_selection._audit.sides import has_answers
from ..data_selection._inputs import examples_in
from ._rows import SplitRows, keys_of_records
from ._trials import LEAST_SEEDS


@dataclass(frozen=True)
class Inputs:
    source: ModelSource
    column: str | None
    completion: str | None
    labels: Any
    test_rows: int
    seed: int

    def read(self, data: Any, name: str) -> Examples:
        named = self.labels if isinstance(self.labels, str) else None
        source = self.source
        if source.for_gradients and source.model is not None and source.name is not None:
            # Which head to load is known only once the rows are read.
            source = replace(source, model=source.outline()[0])
        return examples_in(data, source, self.column, self.completion, True, named, name)

    def rows(self, data: Any, test: Any, needs_labels: bool) -> SplitRows:
        parts = [self.read(data, "data"), *([] if test is None else [self.read(test, "test")])]
        labels = None
        if needs_labels or not has_answers(parts[0]):
            labels = self._labels(list(parts), needs_labels)
        return self.split(SplitRows(list(parts), labels, keys_of_records(parts)))

    def split(self, rows: SplitRows) -> SplitRows:
        usable = torch.arange(len(rows.keys)) if rows.labels is None else rows.labels.usable
        rows.split(self.test_rows, usable, self.seed)
        return rows

    def _labels(self, parts: list[UsableRows], are_needed: bool) -> Labels | None:
        named = self.labels if isinstance(self.labels, str) else None
        found = [
            labels_of(part, named if place else self.labels) for place, part in enumerate(parts)
        ]
        if found[0] is None and not are_needed:
            return None
        if any(each is None for each in found):
            raise ValueError(
                "The rows need labels here, and so do any test rows. Name their column with "
                "labels= (--labels). For rows with answers, use by='finetuning'."
            )
        # A file's labels are text, and a frame's may be numbers.
        every = [
            x if isinstance(x, frozenset | None) else str(x) for each in found for x in each or ()
        ]
        return Labels.of(every)

    def encoder(self, rows: SplitRows, max_length: int | None) -> Encoder:
        """A model that is given by name gets a head for the rows' labels."""
        source, labels = self.source, rows.labels
        if source.model is None:
            raise ValueError(
                "Finetuning needs the model that you will train. Name it with --model."
            )
        classes = None if labels is None else len(labels.names or [0])
        if source.name is None or classes is None:
            model, processor = source.loaded
        else:
            loader = Loader(source.device, source.trust_remote_code, source.dtype)
            model = loader.classifier(source.name, classes, getattr(rows.parts[0], "kind", "text"))
            processor = source.tokenizer or loader.processor(source.name)
        view = ModelView(model)
        if classes is not None and (
            view.generates or getattr(view.config, "num_labels", classes) < classes
        ):
            raise ValueError(
                f"The rows have {classes} label(s) and no answers, so the model must be a "
                "classifier with as many outputs. Pass its name, or set completion=."
            )
        for place, part in enumerate(rows.parts):
            assert isinstance(part, Examples)
            rows.parts[place] = replace(part, records=Records.of(part.records, view.needs))
        return Encoder(view, processor, max_length)


def check_plan(seeds: int, test_rows: int, time_budget: float | None, output: Any) -> None:
    check_count("seeds", seeds, least=LEAST_SEEDS)
    check_count("test_rows", test_rows, least=8)
    if time_budget is not None and not 0 < time_budget <= math.inf:
        raise ValueError(f"time_budget must be a number of seconds above 0, got {time_budget!r}.")
    if output is not None:
        check_writable(Path(output).expanduser(), "output")


class RowEmbedder:
    """Embeds rows as they are first asked for."""

    def __init__(self, runner: Any, rows: SplitRows, edit: Any) -> None:
        self.runner, self.rows, self.edit, self.known = runner, rows, edit, dict[int, Tensor]()

    def __call__(self, positions: Tensor) -> Tensor:
        wanted = positions.tolist()
        if new := [row for row in dict.fromkeys(wanted) if row not in self.known]:
            with self.runner.progress_bar(len(new)) as bar:
                rows = self.runner.run_window(list(map(self.edit, self.rows.records(new))), bar, {})
            self.known.update(zip(new, rows, strict=True))
        return torch.stack([self.known[row] for row in wanted])
