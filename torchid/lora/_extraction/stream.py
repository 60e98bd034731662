"""The residual stream: a block's input, plus the outputs of the layers that add to it.

An embedding that is not carried leaves an error there which no layer's own output shows.
"""

from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._modeling.gradient_hooks import hooked
from ..._torch_internals import nested_leaves
from .walk import CallInputs, Walk

# How many roundings of a block's output its writers may fail to explain.
_ROUNDINGS = 8


@dataclass(frozen=True)
class StreamWriter:
    """A layer that adds to the stream in ``block``, after the ``earlier`` ones."""

    block: str
    earlier: list[str]

    @contextmanager
    def watching(self, walk: Walk) -> Iterator[list[Tensor]]:
        """After a run up to the layer, the list has the terms of the stream before it."""
        terms: list[Tensor] = []
        called = walk.weights.called

        def at_start(_: Any, args: Any, kwargs: Any) -> None:
            terms[:] = [first_tensor((args, kwargs)).clone()]

        def after_writer(_: Any, __: Tensor, output: Tensor) -> None:
            terms.append(output.clone())

        with (
            called[self.block].register_forward_pre_hook(at_start, with_kwargs=True),
            hooked([called[name] for name in self.earlier], after_writer),
        ):
            yield terms


def find_writers(walk: Walk, batch: CallInputs, layers: Collection[str]) -> dict[str, StreamWriter]:
    """Only in blocks whose output is exactly such a sum, as under pre-normalisation."""
    writers = {}
    outputs: dict[str, Tensor] = {}
    start = torch.empty(0)

    def at_start(_: Any, args: Any, kwargs: Any) -> None:
        nonlocal start
        start = first_tensor((args, kwargs)).clone()
        outputs.clear()

    def receive(name: str, _: Tensor, output: Tensor) -> None:
        if output.shape == start.shape:
            outputs[name] = output.clone()

    def at_end(block: str, _: Any, __: Any, output: Any) -> None:
        found = _summands(start, outputs, first_tensor(output))
        for place, name in enumerate(found):
            writers[name] = StreamWriter(block, found[:place])

    walk.restart()
    with ExitStack() as stack:
        for name in (block for blocks in walk.stacks for block in blocks):
            block = walk.weights.called[name]
            stack.enter_context(block.register_forward_pre_hook(at_start, with_kwargs=True))
            stack.enter_context(block.register_forward_hook(partial(at_end, name)))
        walk.run(batch, layers, receive)
    return writers


def _summands(start: Tensor, outputs: dict[str, Tensor], end: Tensor) -> list[str]:
    if not outputs or end.shape != start.shape:
        return []
    columns = torch.stack([each.flatten().cpu().double() for each in outputs.values()], 1)
    added = (end.cpu().double() - start.cpu().double()).flatten()
    is_added = torch.linalg.lstsq(columns, added, driver="gelsd").solution > 0.5
    unexplained = (added - columns[:, is_added].sum(1)).norm()
    if not unexplained <= _ROUNDINGS * torch.finfo(end.dtype).eps * float(end.float().norm()):
        return []
    return [name for name, is_one in zip(outputs, is_added.tolist(), strict=True) if is_one]


def first_tensor(nested: Any) -> Tensor:
    tensors = (x for x in nested_leaves(nested) if isinstance(x, Tensor) and x.is_floating_point())
    return next(tensors, torch.empty(0))
