"""How close a model's outputs are to the reference's."""

from collections.abc import Collection, Mapping
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..._modeling.examples import IGNORED
from ..._modeling.gradient_hooks import GradientHooks, differentiable, hooked
from ..._modeling.memory import keeping_checkpoints
from ..._numerics.randomness import draw
from ..._torch_internals import nested_leaves
from .walk import CallInputs, Walk

# The head's output is the largest tensor of a run, so it is made for this many tokens at a time.
_TOKENS = 64


class Closeness(NamedTuple):
    divergence: float
    agreement: float | None  # None where the outputs are no logits.
    predictions: int = 0  # How many they were measured on.


def measure(
    reference: Walk, models: list[Walk], batches: list[CallInputs], can_skip: bool
) -> list[Closeness]:
    """The mean KL and the share of equal choices; or else the relative squared error."""
    sums = torch.zeros(len(models), 3, dtype=torch.float64)
    has_logits = False
    count = 0
    for batch in batches:
        for walk in (reference, *models):
            walk.restart({block for stack in walk.stacks for block in stack} if can_skip else ())
        for places in _places(reference, batch, can_skip):
            wanted, has_logits = _outputs(reference, batch, places)
            count += len(wanted)
            for total, walk in zip(sums, models, strict=True):
                own = _outputs(walk, batch, places)[0].to(wanted.device)
                total += (_of_logits if has_logits else _of_values)(own, wanted).cpu()
    means = (sums[:, :2] / sums[:, 2:]).tolist()
    return [Closeness(max(far, 0.0), same if has_logits else None, count) for far, same in means]


def summed_divergence(reference: Walk, model: Walk, batch: CallInputs) -> Tensor:
    """With a gradient for ``model``."""
    places = _places(reference, batch, False)[0]
    for walk in (reference, model):
        walk.restart()
    with torch.no_grad():
        wanted, has_logits = _outputs(reference, batch, places)
    own = _outputs(model, batch, places)[0]
    return (_of_logits if has_logits else _of_values)(own, wanted.to(own.device))[:1]


def sensitivities(
    walk: Walk, layers: Collection[str], batches: list[CallInputs], generator: torch.Generator
) -> dict[str, float]:
    """What a unit of squared error in each layer's output adds to the divergence, up to a factor.

    It is the mean diagonal of the Fisher information, from one random probe for each batch.
    """
    names = {walk.weights.called[name]: name for name in layers}
    found = dict.fromkeys(layers, 0.0)

    def add(name: str, gradient: Tensor) -> None:
        width = walk.weights.adapters(name)[0].shape[0]
        found[name] += float(gradient.float().square().sum()) / width

    def watch(module: Any, _: Tensor, output: Tensor) -> Tensor:
        return hooks.watch(output, partial(add, names[module]))

    walk.restart()
    with differentiable(), keeping_checkpoints(walk.view.model), hooked(names, watch):
        hooks = GradientHooks()
        for batch in batches:
            values, has_logits = _outputs(walk, batch, _places(walk, batch, False)[0])
            noise = draw(torch.randn, values.shape, values.dtype, values.device, generator)
            if has_logits:
                noise = noise * values.detach().softmax(-1).sqrt()
                values = values.log_softmax(-1)
            hooks.backward((noise * values).sum())
    return found


def _of_logits(own: Tensor, wanted: Tensor) -> Tensor:
    own = own.log_softmax(-1)
    wanted = wanted.log_softmax(-1)
    far = (wanted.exp() * (wanted - own).masked_fill(wanted.isneginf(), 0)).sum()
    return torch.stack([far, (own.argmax(-1) == wanted.argmax(-1)).sum(), far.new_tensor(len(own))])


def _of_values(own: Tensor, wanted: Tensor) -> Tensor:
    far = (own - wanted).square().sum()
    return torch.stack([far, far, wanted.square().sum()])


def _places(walk: Walk, batch: CallInputs, in_parts: bool) -> list[Tensor | None]:
    """Masks of the tokens that count: those that predict an answer, or all but padding."""
    mask = batch.get("attention_mask")
    if isinstance(mask, Tensor) and mask.ndim == 2:
        mask = mask != 0
    else:
        mask = None
    if not walk.view.is_causal:
        return [None if walk.view.is_encoder_decoder else mask]
    if "labels" in batch and batch["labels"][:, 1:].ne(IGNORED).any():
        mask = functional.pad(batch["labels"][:, 1:] != IGNORED, (0, 1))
    if mask is None or not in_parts:
        return [mask]
    part = (mask.flatten().cumsum(0).view_as(mask) - 1) // _TOKENS
    return [mask & (part == number) for number in range(int(part.max()) + 1)]


def _outputs(walk: Walk, batch: CallInputs, places: Tensor | None) -> tuple[Tensor, bool]:
    def narrow(_head: Any, inputs: tuple[Tensor, ...]) -> tuple[Tensor] | None:
        fits = places is not None and len(inputs) == 1 and inputs[0].shape[:-1] == places.shape
        return (inputs[0][places.to(inputs[0].device)][None],) if fits else None  # type: ignore[union-attr]

    if walk.view.is_causal:
        head = walk.view.core.get_output_embeddings()
    else:
        head = None
    with nullcontext() if head is None else head.register_forward_pre_hook(narrow):
        output = walk.run(batch)
    if isinstance(output, Mapping):
        names = [n for n in output if n.endswith("logits")]
    else:
        names = []
    if isinstance(output, Mapping) and "sentence_embedding" in output:
        output = output["sentence_embedding"]
    leaves = nested_leaves(output[names[0]] if names else output)
    values = next(x for x in leaves if isinstance(x, Tensor) and x.is_floating_point() and x.ndim)
    if places is not None and values.ndim == 3 and values.shape[:2] == places.shape:
        values = values[places.to(values.device)]
    if values.ndim > 3:
        values = values.movedim(1, -1)
    return values.reshape(-1, values.shape[-1]).float(), bool(names) and values.shape[-1] > 1
