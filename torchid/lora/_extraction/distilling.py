"""Train the fitted factors on towards the reference's outputs."""

import random
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..._modeling.examples import Example
from ..._modeling.training import Training
from .._layers.modes.base import Factors
from .closeness import summed_divergence
from .walk import Walk

_ROWS = 4


def distil(
    own: Walk,
    reference: Walk,
    factors: dict[str, Factors | str],
    examples: list[Example],
    tokenizer: Any,
    *,
    steps: int,
    rate: float,
    generator: torch.Generator,
    progress: bool,
) -> dict[str, Factors | str]:
    """``own`` holds ``factors``. Returns them as they are after training."""
    fitted = {name: each for name, each in factors.items() if isinstance(each, Factors)}
    layers = {name: own.weights.adapters(name)[0] for name in fitted}
    own.view.model.requires_grad_(False)
    for layer in layers.values():
        for which in "AB":
            layer.factor(which).requires_grad_()

    def losses(_: Any, batch: dict[str, Tensor]) -> Tensor:
        return summed_divergence(reference, own, batch)

    chance = random.Random(
        int(torch.randint(2**62, (), generator=generator, device=generator.device))
    )
    rows = [chance.sample(examples, min(_ROWS, len(examples))) for _ in range(steps)]
    with tqdm(total=steps, desc="Distilling", unit="step", disable=not progress) as bar:
        Training(tokenizer, _ROWS, losses).run(own.view, rows, rate, bar.update)
    for name, layer in layers.items():
        A, B = (layer.factor(which).detach().flatten(1).cpu() for which in "AB")
        fitted[name] = replace(fitted[name], A=A, B=B)
    return factors | fitted
