"""Run the model on a sample of the data, and watch each layer's inputs and outputs."""

import math
import random
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, Protocol, TypeVar

import torch
from torch import Tensor, nn

from ..._data.records.sampling import sample_records
from ..._messages import warn
from ..._modeling.batches import collate, group_by_length, rows_if_whole, with_labels
from ..._modeling.encoder import Encoder
from ..._modeling.examples import Example
from ..._modeling.gradient_hooks import GradientHooks, differentiable, hooked
from ..._modeling.losses import Loss, check_targets, compute_losses, scored_count
from ..._modeling.memory import BatchLimit, frozen, keeping_checkpoints
from ..._modeling.survey import Tally
from ..._modeling.view import ModelView, evaluating, is_diffusers_model
from ..._selectors.base import check_count
from ..._torch_internals import map_tensors

Source = Literal["weight", "activation", "gradient"]
# A batch has at most this many tokens, or one row; and this many rows where there are no tokens.
_TOKENS = 512
_MOST_ROWS = 64
_ROWS = 8


class Observer(Protocol):
    def narrowed(self, inputs: Tensor) -> Tensor:
        """What has to wait for the backward pass."""

    def add(self, narrowed: Tensor, outputs: Tensor) -> None:
        """``outputs`` are the layer's, or their gradient."""


Watching = TypeVar("Watching", bound=Observer)


@dataclass(frozen=True)
class Sampling:
    """How examples are drawn from the data, and put into batches."""

    tokenizer: Any
    column: str | None
    completion: str | None
    max_examples: int
    batch_size: int | None
    max_length: int | None

    def __post_init__(self) -> None:
        check_count("max_examples", self.max_examples)
        for name in ("batch_size", "max_length"):
            count = getattr(self, name)
            if count is not None:
                check_count(name, count)

    def draw(
        self, encoder: Encoder, data: Any, generator: torch.Generator
    ) -> tuple[list[Example], list[Mapping[str, Any]]]:
        """Examples, and the batches that must not be split."""
        view = encoder.view
        tally = Tally(encoder.tokenizer, encoder.max_length)
        seed = int(torch.randint(2**62, (), generator=generator, device=generator.device))
        records, whole = sample_records(
            data,
            view.needs,
            (self.column, self.completion),
            self.max_examples,
            random.Random(seed),
            partial(rows_if_whole, view),
        )
        examples = [tally.add(encoder(record)) for record in records]
        tally.warn()
        return examples, [with_labels(view, batch) for batch in whole]

    def batches(
        self, view: ModelView, data: Any, examples: list[Example], paddable: bool
    ) -> list[list[Example]]:
        has_tokens = any(example.length for example in examples)
        rows = self.batch_size or min(
            _own_batch_size(data) or _MOST_ROWS, _MOST_ROWS if has_tokens else _ROWS
        )
        tokens = _TOKENS if self.batch_size is None else math.inf
        groups = group_by_length(examples, rows if view.can_batch else 1, paddable, tokens)
        return [[examples[position] for position in group] for group in groups]


@dataclass
class Calibration:
    view: ModelView
    source: Source
    batches: list[list[Example] | Mapping[str, Any]]
    tokenizer: Any
    loss: Loss | None
    limit: BatchLimit = field(default_factory=BatchLimit)
    copies_inputs: bool = False

    def watch(self, fresh: Callable[[], dict[Any, Watching]]) -> dict[Any, Watching]:
        """One pass, with an observer for each layer. After a failure it starts with new ones."""
        try:
            return self.limit.retrying(lambda: self._run(fresh()))
        except RuntimeError as error:
            if self.copies_inputs or "modified by an inplace operation" not in str(error):
                raise
        self.copies_inputs = True  # The model overwrites some layer's input.
        return self.watch(fresh)

    def _run(self, observers: dict[Any, Watching]) -> dict[Any, Watching]:
        def observe(module: Any, inputs: Tensor, output: Tensor) -> Tensor | None:
            observer = observers[module]
            narrowed = observer.narrowed(inputs)
            if self.source == "gradient":
                if self.copies_inputs:
                    kept = narrowed.clone()
                else:
                    kept = narrowed
                return hooks.watch(output, observer.add, kept)
            base = module.get_base_layer()
            bias = getattr(base, "bias", None)
            if bias is not None:
                output = output - bias.view(-1, *[1] * len(getattr(base, "stride", ())))
            observer.add(narrowed, output)
            return None

        model = self.view.model
        # Compiled blocks may skip new hooks.
        with differentiable(), torch.compiler.set_stance("force_eager"), frozen(model):
            hooks = GradientHooks()
            with evaluating(model), keeping_checkpoints(model), hooked(observers, observe):
                for group in self.batches:
                    for batch in self.limit.split(group) if isinstance(group, list) else [group]:
                        if self.source == "gradient":
                            hooks.backward(self._total_loss(batch))
                        else:
                            self._forward(self._on_device(batch))
        return observers

    def _on_device(self, batch: list[Example] | Mapping[str, Any]) -> dict[str, Any]:
        if isinstance(batch, list):
            return collate(batch, self.view, self.tokenizer)
        return map_tensors(self.view.place, dict(batch))

    def _total_loss(self, batch: list[Example] | Mapping[str, Any]) -> Tensor:
        inputs = self._on_device(batch)
        if self.loss is None:
            # Every label counts alike, as in training, and not every row.
            return compute_losses(self.view, inputs, None, summed=True).sum()
        if isinstance(batch, list):
            return compute_losses(self.view, inputs, self.loss).mean() * len(batch)
        rows = rows_if_whole(self.view, batch)
        return self.view.call(self.loss, self.view.model, inputs).mean() * rows

    @torch.no_grad()
    def _forward(self, inputs: dict[str, Any]) -> None:
        if self.loss is not None:
            self.view.call(self.loss, self.view.model, inputs)
        else:
            self.view.run_any(inputs)


def prepare_calibration(
    model: nn.Module,
    source: Source | None,
    data: Any,
    sampling: Sampling,
    loss: Loss | None,
    generator: torch.Generator,
) -> Calibration:
    """Without a ``source``, it is the gradient if there is a loss to take it from."""
    view = ModelView(model)
    encoder = Encoder(view, sampling.tokenizer, sampling.max_length)
    examples, whole = sampling.draw(encoder, data, generator)
    if source is None and loss is None:
        labelled = [e for e in examples if "labels" in e.tensors and scored_count(view, e)]
        is_scored = _has_own_loss(view) and (labelled or any("labels" in b for b in whole))
        if is_scored and (left_out := len(examples) - len(labelled)):
            warn(
                f"{left_out:,} of {len(examples):,} sampled examples have no label to score, and "
                "are left out of the calibration."
            )
        if is_scored:
            source = "gradient"
            examples = labelled
        else:
            source = "activation"
    source = source or "gradient"
    if source == "gradient" and loss is None:
        if is_diffusers_model(view.core):
            raise ValueError("A diffusers model has no loss of its own. Pass loss=, or no source=.")
        for example in examples:
            check_targets(view, example)
    # Padding has no gradient, but it does have activations.
    batches = sampling.batches(view, data, examples, source == "gradient" and view.can_pad)
    return Calibration(view, source, [*batches, *whole], encoder.tokenizer, loss)


def _own_batch_size(data: Any) -> int | None:
    """Of a loader or a list of batches: the user knows that so many rows fit."""
    if isinstance(data, list | tuple) and data:
        first = data[0]
    else:
        first = None
    if isinstance(first, Mapping) and getattr(first.get("input_ids"), "ndim", 0) == 2:
        return len(first["input_ids"])
    sizes = (getattr(o, "batch_size", None) for o in (data, getattr(data, "batch_sampler", None)))
    return next((size for size in sizes if isinstance(size, int)), None)


def _has_own_loss(view: ModelView) -> bool:
    is_headless = view.is_transformers and view.core.base_model is view.core
    return not (is_headless or view.sentence_model is not None or is_diffusers_model(view.core))
