"""Change a user's model wholly, or not at all."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn


@contextmanager
def changing(model: nn.Module) -> Iterator[None]:
    """After any exception, Ctrl-C too, the model is as it was. What is made inside can train."""
    modules = [(module, type(module)) for module in model.modules()]
    containers: list[Any] = [vars(module) for module, _ in modules]
    containers += [x for own in containers for x in own.values() if isinstance(x, dict | set)]
    contents = [(container, container.copy()) for container in containers]
    parameters = [(each, each.data, each.requires_grad) for each in model.parameters()]
    factors = [each.data for name, each in model.named_parameters() if "lora_" in name]
    values = [each.clone() for each in factors]
    # Factors that were made in inference mode can only be changed in it.
    with torch.inference_mode(any(each.is_inference() for each in factors)), torch.no_grad():
        try:
            yield
        except BaseException:
            for module, kind in modules:
                module.__class__ = kind
            for container, content in contents:
                container.clear()
                container.update(content)
            for factor, value in zip(factors, values, strict=True):
                factor.copy_(value)
            for parameter, data, requires_grad in parameters:
                parameter.data = data
                parameter.requires_grad = requires_grad
            raise
