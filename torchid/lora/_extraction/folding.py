"""A norm that the adapter does not carry scales the columns of the layers that read it."""

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor, nn

from ..._modeling.gradient_hooks import hooked
from .walk import CallInputs, Walk
from .weights import Weights

# Keeps the ratio near 1 for a channel that the base's norm all but shuts.
_DAMPING = 1e-4


def column_scales(
    walk: Walk, reference: Weights, batch: CallInputs, layers: Collection[str], absent: list[str]
) -> dict[str, Tensor]:
    """For each layer whose input is the output of a module with ``absent`` weights.

    Each norm is run with both models' weights, so nothing is assumed of its formula.
    """
    own = walk.weights
    theirs: dict[nn.Module, dict[str, Tensor]] = {}
    for name in absent:
        module, part = own.places.get(name, ("", ""))
        is_vector = part == "weight" and own.stored(name).ndim == 1
        if is_vector and own.called[module] is own.owners[module]:
            theirs[own.called[module]] = {part: reference.values(name).to(own.stored(name))}
    if not theirs:
        return {}
    latest: tuple[Any, Tensor, Tensor] | None = None
    readers: dict[str, tuple[Any, Tensor, Tensor]] = {}

    def remember(norm: Any, inputs: Tensor, output: Tensor) -> None:
        nonlocal latest
        latest = norm, inputs, output

    def receive(name: str, inputs: Tensor, _: Tensor) -> None:
        if latest is not None and inputs.data_ptr() == latest[2].data_ptr():
            readers[name] = latest

    walk.restart()
    with hooked(theirs, remember):
        walk.run(batch, layers, receive)
    scales = {}
    for name, (norm, inputs, output) in readers.items():
        if _reads_the_last_dimension(own, name, output):
            wanted = torch.func.functional_call(norm, theirs[norm], (inputs,))
            scales[name] = _ratio(wanted, output)
    return scales


def _reads_the_last_dimension(weights: Weights, layer: str, inputs: Tensor) -> bool:
    return not hasattr(weights.owners[layer], "kernel_size") and inputs.ndim > 1


def _ratio(wanted: Tensor, own: Tensor) -> Tensor:
    """Each channel's slope, which a norm's bias does not affect."""
    wanted, own = (each.flatten(0, -2).float() for each in (wanted, own))
    own = own - own.mean(0)
    variances = own.square().sum(0)
    damping = _DAMPING * variances.median() + torch.finfo(torch.float32).tiny
    return ((wanted * own).sum(0) + damping) / (variances + damping)
