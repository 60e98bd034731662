"""Each example's own loss, so that no example's gradient depends on its batch."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext

import torch
from torch import Tensor, nn
from torch.nn import functional

from .._torch_internals import has_forward_hooks
from .examples import IGNORED, Example, ModelInputs
from .view import ModelView

Loss = Callable[[nn.Module, dict[str, Tensor]], Tensor]


def scored_count(view: ModelView, example: Example) -> int:
    """How many terms the example's loss has. A classifier's unlabelled example has one."""
    labels = example.tensors.get("labels")
    if labels is None:
        if view.generates:
            return 0
        return 1
    return int((labels[1:] if view.is_causal else labels).ne(IGNORED).sum())


def check_targets(view: ModelView, example: Example) -> None:
    labels = example.tensors.get("labels")
    place = example.place
    if labels is None and view.generates:
        raise ValueError(f"{place} has no target. Give it 'labels', or 'prompt' and 'completion'.")
    if not scored_count(view, example):
        raise ValueError(
            f"{place} has no label tokens, and so no gradient. Give it an answer, or remove it."
        )
    if view.generates:
        classes = 0
    else:
        classes = getattr(view.config, "num_labels", 0)
    if labels is not None and not labels.is_floating_point() and classes > 1:
        is_classifier = type(view.core).__name__.endswith("Classification")
        if is_classifier and labels.numel() and int(labels.max()) >= classes:
            raise ValueError(
                f"{place} has the label {int(labels.max())}, but the model has {classes} classes. "
                "Load it with a larger num_labels."
            )


def compute_losses(
    view: ModelView, batch: ModelInputs, loss: Loss | None, summed: bool = False
) -> Tensor:
    """(B,), or a scalar if that is what a custom ``loss`` returns.

    The default loss is a mean over each example's labels, or with ``summed`` their sum.
    """
    if loss is None:
        values = _default_losses(view, batch, summed)
    else:
        values = view.call(loss, view.model, batch)
    size = len(next(iter(batch.values())))
    if not isinstance(values, Tensor) or values.shape not in ((), (size,)):
        if isinstance(values, Tensor):
            got = tuple(values.shape)
        else:
            got = type(values).__name__
        raise ValueError(
            f"loss(model, batch) must return one value for each of the {size} examples, "
            f"or a scalar; got {got}."
        )
    return values


def _default_losses(view: ModelView, batch: ModelInputs, summed: bool) -> Tensor:
    if view.is_causal and "labels" in batch:
        return _next_token_losses(view, batch, summed)
    output = view.run(batch)
    logits = output.get("logits") if isinstance(output, Mapping) else output
    if not isinstance(logits, Tensor):
        raise ValueError(
            f"{type(view.core).__name__} returns no logits, so it has no loss of its own. Load "
            "it with a head, such as AutoModelForCausalLM, or pass loss=lambda model, batch: ..."
        )
    logits = logits.to(torch.promote_types(logits.dtype, torch.float32))
    # A model that is spread over devices ends on another than it starts on.
    labels = batch["labels"].to(logits.device) if "labels" in batch else None
    single_output = logits[0].numel() == 1
    if labels is not None and (labels.is_floating_point() or single_output):
        multi_label = view.is_transformers and not single_output
        multi_label = multi_label and view.config.problem_type != "regression"
        measure = (
            functional.binary_cross_entropy_with_logits if multi_label else functional.mse_loss
        )
        targets = labels.to(logits.dtype).view_as(logits)
        return measure(logits, targets, reduction="none").reshape(len(logits), -1).mean(1)
    if single_output:
        raise ValueError("A regression model needs 'labels' with each example, or a custom loss=.")
    if logits.ndim > 3:
        logits = logits.movedim(1, -1)
    if labels is None:
        # An unlabelled example is scored against its predicted class (Ash et al., 2020).
        labels = logits.argmax(-1)
        if labels.ndim == 2 and "attention_mask" in batch:
            labels = labels.masked_fill(batch["attention_mask"].to(labels.device) == 0, IGNORED)
    labels = labels.long().reshape(len(logits), -1)
    losses = functional.cross_entropy(logits.flatten(0, -2), labels.flatten(), reduction="none")
    return _reduced(losses.view_as(labels), labels, summed)


def _next_token_losses(view: ModelView, batch: ModelInputs, summed: bool) -> Tensor:
    """The head, often the largest layer, runs on the scored positions alone."""
    labels = functional.pad(batch["labels"][:, 1:].long(), (0, 1), value=IGNORED)
    scored = labels != IGNORED

    def keep_scored(_head: nn.Module, inputs: tuple[Tensor, ...]) -> tuple[Tensor] | None:
        fits = len(inputs) == 1 and inputs[0].shape[:-1] == scored.shape
        if fits:
            return (inputs[0][scored.to(inputs[0].device)][None],)
        return None

    head = view.core.get_output_embeddings()
    # A hook on the head, such as one that takes each example's gradient, expects the whole batch.
    is_watched = head is None or any(map(has_forward_hooks, head.modules()))
    with nullcontext() if is_watched else head.register_forward_pre_hook(keep_scored):
        logits = view.run(batch)["logits"]
    count = int(scored.sum())
    if logits.shape[:2] == (1, count):
        logits = logits[0]
    else:
        # Prompt tuning puts positions of its own in front.
        logits = logits[:, -scored.shape[1] :][scored.to(logits.device)]
    logits = logits.to(torch.promote_types(logits.dtype, torch.float32))
    losses = functional.cross_entropy(logits, labels[scored].to(logits.device), reduction="none")
    losses = losses.to(labels.device)
    return _reduced(losses.new_zeros(labels.shape).masked_scatter(scored, losses), labels, summed)


def _reduced(losses: Tensor, labels: Tensor, summed: bool) -> Tensor:
    if summed:
        return losses.sum(1)
    return losses.sum(1) / labels.ne(IGNORED).sum(1)
