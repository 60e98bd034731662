"""Backward passes that need no more memory than the user's own training does."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, TypeVar

import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from .._devices import resolve_device
from .._messages import note

T = TypeVar("T")
_EXHAUSTED = ("out of memory", "can't allocate memory", "not enough memory", "invalid buffer size")


class BatchLimit:
    """The most rows in a batch. It falls by half whenever memory runs out."""

    def __init__(self) -> None:
        self.rows = 1 << 62
        self._last = 0

    def split(self, batch: list[T]) -> Iterator[list[T]]:
        for start in range(0, len(batch), step := self.rows):
            self._last = min(step, len(batch) - start)
            yield batch[start : start + step]
        self._last = 0

    def retrying(self, work: Callable[[], T]) -> T:
        """``work`` takes its batches from `split`, and must be safe to start again."""
        while True:
            try:
                return work()
            except (RuntimeError, MemoryError) as error:
                if not _is_out_of_memory(error):
                    raise
                if self._last < 2:
                    error.add_note(
                        "The batch cannot be made smaller. Lower max_length, or turn on the "
                        "model's gradient checkpointing."
                    )
                    raise
            # Outside the handler, whose traceback keeps the failed batch's tensors alive.
            self.rows = self._last // 2
            # torch.accelerator's own function fails on MPS.
            getattr(torch.get_device_module(resolve_device("auto")), "empty_cache", lambda: None)()
            note(f"Out of memory, so going on with batches of at most {self.rows} row(s).")


def _is_out_of_memory(error: Exception) -> bool:
    is_named = isinstance(error, MemoryError | torch.OutOfMemoryError)
    return is_named or any(text in str(error).lower() for text in _EXHAUSTED)


@contextmanager
def keeping_checkpoints(model: nn.Module) -> Iterator[None]:
    """The model's checkpointing, also in evaluation mode, and never of the reentrant kind.

    Transformers checkpoints only in training mode, which would also turn dropout on. A reentrant
    checkpoint hides its gradients from ``torch.autograd.grad``.
    """
    with ExitStack() as stack:
        is_on = False
        for module in model.modules():
            kinds = {kind.__name__ for kind in type(module).__mro__}
            if "GradientCheckpointingLayer" in kinds and module.gradient_checkpointing:
                is_on = True
                stack.enter_context(
                    with_attribute(module, "forward", partial(_recomputed, module.forward))
                )
            elif getattr(vars(module).get("checkpoint_impl"), "name", "") == "REENTRANT":
                stack.enter_context(with_attribute(module, "checkpoint_fn", _recomputed))
        configs = (vars(module).get("config") for module in model.modules())
        for config in {
            id(c): c for c in configs if is_on and getattr(c, "use_cache", False)
        }.values():
            # A layer that runs twice would add to the cache twice.
            stack.enter_context(with_attribute(config, "use_cache", False))
        yield


def _recomputed(function: Callable[..., T], *args: Any, **kwargs: Any) -> T:
    return checkpoint(partial(function, **kwargs), *args, use_reentrant=False)


@contextmanager
def with_attribute(owner: Any, name: str, value: Any) -> Iterator[None]:
    own = vars(owner)
    if name in own:
        before = {name: own[name]}
    else:
        before = {}
    own[name] = value
    try:
        yield
    finally:
        del own[name]
        own.update(before)


@contextmanager
def frozen(model: nn.Module) -> Iterator[None]:
    """Autograd then saves nothing for the sake of a weight's own gradient."""
    trainable = [parameter for parameter in model.parameters() if parameter.requires_grad]
    try:
        for parameter in trainable:
            parameter.requires_grad_(False)
        yield
    finally:
        for parameter in trainable:
            parameter.requires_grad_(True)
