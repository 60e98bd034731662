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
from .fitting import AdapterFit

_ROWS = 4


def distil(
    fit: AdapterFit,
    examples: list[Example],
    tokenizer: Any,
    steps: int,
    rate: float,
    progress: bool,
) -> None:
    fitted = {n: fit.layers[n] for n, each in fit.factors.items() if isinstance(each, Factors)}
    for layer in fitted.values():
        for which in "AB":
            layer.factor(which).requires_grad_()

    def losses(_: Any, batch: dict[str, Tensor]) -> Tensor:
        return summed_divergence(fit.reference, fit.own, batch)

    chance = random.Random(
        int(torch.randint(2**62, (), generator=fit.generator, device=fit.generator.device))
    )
    rows = [chance.sample(examples, min(_ROWS, len(examples))) for _ in range(steps)]
    with tqdm(total=steps, desc="Distilling", unit="step", disable=not progress) as bar:
        Training(tokenizer, _ROWS, losses).run(fit.own.view, rows, rate, bar.update)
    for name, layer in fitted.items():
        layer.reset_magnitudes()
        trained = {which: layer.factor(which).detach().flatten(1).cpu() for which in "AB"}
        fit.factors[name] = replace(fit.factors[name], **trained)  # type: ignore[type-var]
