"""Run a model up to one layer after another, without running its finished blocks again.

Every run is the model's own forward pass, so nothing is assumed of how it calls its blocks. A
finished block returns its stack's latest output in place of computing, and the run is stopped once
the wanted layers have been seen. `can_skip_blocks` checks that this changes no result.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._modeling.gradient_hooks import hooked
from ..._modeling.memory import with_attribute
from ..._modeling.view import ModelView, evaluating
from ..._torch_internals import map_tensors, nested_leaves
from .weights import Weights, is_within

CallInputs = Mapping[str, Any]
Receiver = Callable[[str, Tensor, Tensor], None]  # A layer's name, its input and its output.


class SeenError(Exception):
    """Ends a run early."""


class Walk:
    """``prepare`` is called with a block's name before that block computes."""

    def __init__(
        self,
        weights: Weights,
        stacks: list[list[str]],
        prepare: Callable[[str], None] | None = None,
    ) -> None:
        self.weights = weights
        self.stacks = stacks
        self.prepare = prepare
        self.view = ModelView(weights.model)
        self.finished: Collection[str] = ()  # Blocks whose outputs will not change any more.
        self.ran: list[str] = []  # The blocks that the current run has computed.
        self._latest: dict[tuple[int, int], tuple[int, Any]] = {}
        self._batch = 0

    @contextmanager
    def installed(self) -> Iterator["Walk"]:
        with ExitStack() as stack, evaluating(self.view.model):
            for number, blocks in enumerate(self.stacks):
                for place, name in enumerate(blocks):
                    block = self.weights.called[name]
                    forward = partial(self._block, block.forward, number, place)
                    stack.enter_context(with_attribute(block, "forward", forward))
            yield self

    def restart(self, finished: Collection[str] = ()) -> None:
        self._latest = {}
        self.finished = finished

    def run(
        self, batch: CallInputs, layers: Collection[str] = (), receive: Receiver | None = None
    ) -> Any:
        names = {self.weights.called[name]: name for name in layers}
        self._batch = id(batch)
        self.ran = []
        with hooked(names, lambda module, x, y: receive and receive(names[module], x, y)):
            return self.view.run_any(map_tensors(self.view.place, dict(batch)))

    def until(self, batch: CallInputs, stage: "Stage") -> tuple[Tensor | None, dict[str, Tensor]]:
        """The input that the stage's layers share, and their outputs."""
        shared = None
        outputs: dict[str, Tensor] = {}
        # A block that is finished runs on to its end, so that it need not run again.
        if stage.ends and stage.ends in self.finished:
            last = self.weights.called[stage.ends]
        else:
            last = None

        def receive(name: str, inputs: Tensor, output: Tensor) -> None:
            nonlocal shared
            # The model may go on to overwrite an output.
            shared = inputs
            outputs[name] = output.clone()
            if len(outputs) == len(stage.layers) and last is None:
                stop()

        def stop(*_: Any) -> None:
            raise SeenError

        with suppress(SeenError), last.register_forward_hook(stop) if last else nullcontext():
            self.run(batch, stage.layers, receive)
        return shared, outputs

    def _block(
        self, forward: Callable[..., Any], stack: int, place: int, /, *args: Any, **kw: Any
    ) -> Any:
        key = (self._batch, stack)
        name = self.stacks[stack][place]
        latest, output = self._latest.get(key, (-1, None))
        if place <= latest:
            if place == latest:
                return _copied(output)
            return output
        if self.prepare is not None:
            self.prepare(name)
        output = forward(*args, **kw)
        self.ran.append(name)
        if name in self.finished:
            self._latest[key] = place, _copied(output)
        return output


def _copied(output: Any) -> Any:
    return map_tensors(Tensor.clone, output)


@dataclass
class Stage:
    """Layers that share an input, and the blocks that end before them."""

    finished: frozenset[str]
    layers: list[str] = field(default_factory=list)
    ends: str = ""  # The block whose last stage this is, if any.


def find_stages(walk: Walk, batch: CallInputs, layers: Collection[str]) -> list[Stage]:
    """In the order of a run. Layers are left out unless each token passes through them once."""
    stages: list[Stage] = []
    calls = Counter[str]()
    last: tuple[Any, Tensor] | None = None
    tokens = batch.get("input_ids")
    if isinstance(tokens, Tensor):
        sizes = (len(tokens), tokens.numel())
    else:
        sizes = None

    def receive(name: str, inputs: Tensor, _: Tensor) -> None:
        nonlocal last
        # An expert gets the tokens that were routed to it, which differ between the two models.
        is_routed = inputs.ndim == 2 and sizes is not None and len(inputs) not in sizes
        calls[name] += 2 if is_routed or not inputs.is_floating_point() else 1
        is_convolution = hasattr(walk.weights.owners[name], "kernel_size")
        # Convolutions of one input may cut it into different patches.
        key = inputs.data_ptr(), inputs.stride(), inputs.shape, is_convolution and name
        if last is None or key != last[0]:
            stages.append(Stage(frozenset(walk.ran)))
        stages[-1].layers.append(name)
        last = key, inputs  # Kept alive, so that no other tensor gets its address.

    walk.restart()
    walk.run(batch, layers, receive)
    for stage in stages:
        stage.layers = [name for name in stage.layers if calls[name] == 1]
    stages = [stage for stage in stages if stage.layers]
    for block in walk.ran:
        final = [stage for stage in stages if is_within(stage.layers[0], block)][-1:]
        if final:
            final[0].ends = block
    return stages


def can_skip_blocks(walk: Walk, batch: CallInputs) -> bool:
    """Not if a block runs twice, or if anything but the next block reads or changes its output."""
    walk.restart([block for stack in walk.stacks for block in stack[:-1]])
    expected = _tensors(walk.run(batch))
    if not walk.ran or len(set(walk.ran)) < len(walk.ran):
        return False
    try:
        found = _tensors(walk.run(batch))
        if len(found) != len(expected) or all(map(torch.equal, found, expected)):
            return len(found) == len(expected)
        walk.restart()
        return all(map(_are_close, found, expected, _tensors(walk.run(batch))))
    except (RuntimeError, ValueError, TypeError, LookupError, AttributeError):
        return False
    finally:
        walk.restart()


def _tensors(output: Any) -> list[Tensor]:
    return [x for x in nested_leaves(output) if isinstance(x, Tensor) and x.is_floating_point()][:1]


def _are_close(found: Tensor, expected: Tensor, repeated: Tensor) -> bool:
    """A GPU's sums need not repeat exactly, and ``repeated`` shows by how much."""
    expected = expected.float()
    tolerance = 4 * torch.dist(repeated.float(), expected) + 1e-6 * expected.norm()
    return found.shape == expected.shape and bool(torch.dist(found.float(), expected) <= tolerance)
