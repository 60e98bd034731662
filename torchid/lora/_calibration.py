"""Run the model on a sample of the data, and watch each layer's inputs and outputs."""

import random
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from .._modeling.batches import collate, group_by_length
from .._modeling.encoder import Encoder
from .._modeling.examples import Example
from .._modeling.gradient_hooks import GradientHooks, differentiable, hooked
from .._modeling.losses import Loss, check_targets, compute_losses, scored_count
from .._modeling.tally import Tally
from .._modeling.view import ModelView, evaluating, is_diffusers_model
from .._modeling.whole_batches import rows_if_whole, with_labels
from .._records.sampling import sample_records
from .._warnings import warn

Source = Literal["weight", "activation", "gradient"]
Observer = Callable[[Tensor, Tensor], None]
_BATCH_SIZE = 8


@dataclass(frozen=True)
class Calibration:
    view: ModelView
    source: Source
    batches: list[list[Example] | Mapping[str, Any]]
    tokenizer: Any
    loss: Loss | None

    def watch(self, observers: Mapping[Any, Observer]) -> None:
        """One pass. A layer's observer gets its input, and its output or that's gradient."""
        with differentiable():
            hooks = GradientHooks()

            def observe(module: Any, inputs: Tensor, output: Tensor) -> Tensor | None:
                if self.source == "gradient":
                    return hooks.watch(output, partial(observers[module], inputs.clone()))
                base = module.get_base_layer()
                if (bias := getattr(base, "bias", None)) is not None:
                    output = output - bias.view(-1, *[1] * len(getattr(base, "stride", ())))
                observers[module](inputs, output)
                return None

            model = self.view.model
            with evaluating(model), _run_plainly(model), hooked(observers, observe):
                for batch in self.batches:
                    if self.source == "gradient":
                        hooks.backward(self._total_loss(batch))
                    else:
                        self._forward(self._on_device(batch))

    def _on_device(self, batch: list[Example] | Mapping[str, Any]) -> dict[str, Any]:
        if isinstance(batch, list):
            return collate(batch, self.view, self.tokenizer)
        return tree_map_only(Tensor, self.view.place, dict(batch))

    def _total_loss(self, batch: list[Example] | Mapping[str, Any]) -> Tensor:
        inputs = self._on_device(batch)
        if isinstance(batch, list):
            return compute_losses(self.view, inputs, self.loss).mean() * len(batch)
        if self.loss is not None:
            return self.view.call(self.loss, self.view.model, inputs).mean() * rows_if_whole(
                self.view, batch
            )
        # A row with nothing to score has no mean.
        return compute_losses(self.view, inputs, None).nansum()

    @torch.no_grad()
    def _forward(self, inputs: dict[str, Any]) -> None:
        if self.loss is not None:
            self.view.call(self.loss, self.view.model, inputs)
        elif is_diffusers_model(self.view.core):
            taken = {name: values for name, values in inputs.items() if self.view.accepts(name)}
            self.view.call(self.view.model, **taken)
        else:
            self.view.run(inputs)


@contextmanager
def _run_plainly(model: nn.Module) -> Iterator[None]:
    """Compiled blocks may skip new hooks, and reentrant checkpoints hide gradients from them."""
    wrappers = {m: m.checkpoint_fn for m in model.modules() if "checkpoint_fn" in vars(m)}
    try:
        for wrapper in wrappers:
            vars(wrapper)["checkpoint_fn"] = lambda block, *args, **kwargs: block(*args, **kwargs)
        with torch.compiler.set_stance("force_eager"):
            yield
    finally:
        for wrapper, function in wrappers.items():
            vars(wrapper)["checkpoint_fn"] = function


def prepare_calibration(
    model: nn.Module,
    source: Source | None,
    data: Any,
    tokenizer: Any,
    loss: Loss | None,
    limit: int,
    columns: tuple[str | None, str | None],
    generator: torch.Generator,
) -> Calibration:
    """Without a ``source``, it is the gradient if there is a loss to take it from."""
    view = ModelView(model)
    encoder = Encoder(view, tokenizer, None)
    tally = Tally(encoder.tokenizer, encoder.max_length)
    seed = int(torch.randint(2**62, (), generator=generator, device=generator.device))
    records, whole = sample_records(
        data, view.needs, columns, limit, random.Random(seed), partial(rows_if_whole, view)
    )
    examples = [tally.add(encoder(record)) for record in records]
    whole = [with_labels(view, batch) for batch in whole]
    if source is None and loss is None:
        labelled = [e for e in examples if "labels" in e.tensors and scored_count(view, e)]
        is_scored = _has_own_loss(view) and (labelled or any("labels" in b for b in whole))
        if is_scored and (left_out := len(examples) - len(labelled)):
            warn(
                f"{left_out:,} of {len(examples):,} sampled examples have no label to score, and "
                "are left out of the calibration."
            )
        source, examples = ("gradient", labelled) if is_scored else ("activation", examples)
    source = source or "gradient"
    if source == "gradient" and loss is None:
        if is_diffusers_model(view.core):
            raise ValueError("A diffusers model has no loss of its own. Pass loss=, or no source=.")
        for example in examples:
            check_targets(view, example)
    tally.warn()
    # Padding has no gradient, but it does have activations.
    paddable = source == "gradient" and view.can_pad
    groups = group_by_length(examples, _BATCH_SIZE if view.can_batch else 1, paddable)
    batches = [[examples[position] for position in group] for group in groups]
    return Calibration(view, source, [*batches, *whole], encoder.tokenizer, loss)


def _has_own_loss(view: ModelView) -> bool:
    is_headless = view.is_transformers and view.core.base_model is view.core
    return not (is_headless or view.sentence_model is not None or is_diffusers_model(view.core))
