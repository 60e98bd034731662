"""The data and the model of a comparison, opened and checked before anything trains."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._data.corpus import Corpus
from .._data.labels import Labels
from .._data.outputs import Outputs
from .._data.records.shapes import listed
from .._embeddings.features import Features
from .._modeling.encoder import Encoder
from .._modeling.source import ModelSource
from .._modeling.view import ModelView
from .._selectors.base import check_count
from ._classes import in_sorted_order, named_classes, outputs_for
from ._rows import SplitRows, keys_of_records
from ._trials import LEAST_SEEDS


@dataclass(frozen=True, kw_only=True)
class Inputs:
    source: ModelSource
    column: str | None
    completion: str | None
    labels: Any

    def open(self, data: Any, name: str, embeddings: Any = None) -> Corpus:
        return Corpus.open(
            data,
            column=self.column,
            completion=self.completion,
            named=[self.labels],
            embeddings=embeddings,
            name=name,
        )

    def read(self, data: Any, name: str) -> Corpus:
        corpus = self.open(data, name)
        if not self.source.for_gradients:
            return self.source.read(corpus, skip_empty=True)
        # Which head to load is known only once the rows are read.
        needs = ModelView(self.source.outline[0]).needs
        return corpus.read(skip_empty=True, needs=replace(needs, extras=False))

    def rows(self, data: Any, test: Any, needs_labels: bool) -> SplitRows:
        """Not yet split."""
        parts = [self.read(data, "data").for_training()]
        if test is not None:
            held = self.read(test, "test")
            parts.append(held.without(held.rejected_rows()))
        if parts[0].has_answers and self.labels is not None and not needs_labels:
            raise ValueError(
                "The rows have answers, so finetuning trains on those, and labels= (--labels) "
                "would have no effect. Leave it out, or name the text with column= (--column)."
            )
        labels = None
        if needs_labels or not parts[0].has_answers:
            labels = self._labels(parts, needs_labels)
        return SplitRows(parts, labels, keys_of_records(parts))

    def _labels(self, parts: list[Corpus], are_needed: bool) -> Labels | None:
        every = []
        for part in parts:
            # Values that were given are the pool's alone, where a column's name serves both.
            is_given = part is parts[0] or isinstance(self.labels, str)
            labels = part.labels(self.labels if is_given else None) or part.own_labels()
            if labels is None and part is parts[0] and not are_needed:
                return None
            if labels is None:
                raise ValueError(
                    "The rows need labels here, and so do any test rows. Name their column with "
                    "labels= (--labels). For rows with answers, use by='finetuning'."
                )
            every += labels
        return Labels.of(every)

    def encoder(self, rows: SplitRows, max_length: int | None) -> Encoder:
        """A model that is given by name gets a head for the rows' labels."""
        if rows.labels is None:
            model, processor = self.source.loaded
        else:
            model, processor = self._classifier(rows, rows.labels)
        view = ModelView(model)
        rows.needs = view.needs
        return Encoder(view, processor, max_length)

    def _classifier(self, rows: SplitRows, labels: Labels) -> tuple[Any, Any]:
        """Also numbers the rows' classes as the model does."""
        pool = rows.parts[0]
        outline = ModelView(self.source.outline[0])
        is_classifier = type(outline.core).__name__.endswith("Classification")
        outputs = None
        classes = 1
        if labels.names is not None:
            names = pool.rows.class_names.get(pool.label_column(self.labels), ())
            outputs = outputs_for(labels.names, names, outline.config)
            if outputs is not None and (is_classifier or self.source.name is None):
                classes = getattr(outline.config, "num_labels", len(outputs))
                numbers = outputs
            else:
                classes = len(labels.names)
                numbers = in_sorted_order(labels.names)
            rows.labels = replace(labels, values=torch.tensor(numbers)[labels.values])
        own_names = named_classes(outline.config)
        is_other_task = is_classifier and labels.names is not None and outputs is None
        if is_other_task and self.source.name is None and own_names:
            raise ValueError(
                f"The model's classes are {listed(own_names)}, and the rows' labels are "
                f"{listed(labels.names or ())}. Rename the labels, or set the model's label2id."
            )
        if is_other_task and self.source.name is not None:
            rows.notes.append("The labels are not the model's own classes, so it got a new head.")
        model, processor = self.source.with_classifier_head(classes, pool.kind, not is_other_task)
        view = ModelView(model)
        if view.generates or getattr(view.config, "num_labels", classes) < classes:
            raise ValueError(
                f"The rows have {classes} label(s) and no answers, so the model must be a "
                "classifier with as many outputs. Pass its name, or set completion=."
            )
        return model, processor


def check_plan(seeds: int, test_rows: int, time_budget: float | None, output: Any) -> None:
    check_count("seeds", seeds, least=LEAST_SEEDS)
    check_count("test_rows", test_rows, least=8)
    if time_budget is not None and not 0 < time_budget <= math.inf:
        raise ValueError(f"time_budget must be a number of seconds above 0, got {time_budget!r}.")
    if output is not None:
        Outputs([]).cache("output", output)


class LazyFeatures:
    """Embeds rows as they are first asked for, since a probe needs few of a large pool."""

    def __init__(self, features: Features, rows: SplitRows) -> None:
        self._runner = features.runner()
        self._shared = features.shared
        self._rows = rows
        self._known: dict[int, Tensor] = {}
        rows.needs = features.encoder.view.needs

    def __call__(self, positions: Tensor) -> Tensor:
        wanted = positions.tolist()
        new = [row for row in dict.fromkeys(wanted) if row not in self._known]
        if new:
            records = list(map(self._shared.removed_from, self._rows.records(new)))
            with self._runner.progress_bar(len(new)) as bar:
                embeddings = self._runner.run_window(records, bar, {})
            self._known.update(zip(new, embeddings, strict=True))
        return torch.stack([self._known[row] for row in wanted])
