"""Watch the gradients of layers' outputs, without computing or touching any ``.grad``."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import Function

Receiver = Callable[..., None]


class _Watch(Function):
    @staticmethod
    def forward(
        ctx: Any, output: Tensor, anchor: Tensor, receive: Receiver, *kept: Tensor
    ) -> Tensor:
        ctx.receive = receive
        ctx.save_for_backward(*kept)
        # Detached, or autograd would take it for a view and forbid in-place updates.
        return output.detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        ctx.receive(*(kept := ctx.saved_tensors), grad)
        return grad, None, None, *[None] * len(kept)


class GradientHooks:
    """Every watched output depends on one anchor, so differentiating by it visits them all."""

    def __init__(self) -> None:
        self._anchor = torch.zeros((), requires_grad=True)

    def watch(self, output: Tensor, receive: Receiver, *kept: Tensor) -> Tensor:
        """``receive`` gets ``kept``, which a checkpoint may drop meanwhile, and the gradient."""
        return _Watch.apply(output, self._anchor, receive, *kept)

    def backward(self, loss: Tensor, also: Iterable[Tensor] = ()) -> tuple[Tensor | None, ...]:
        """Call the receivers, and return the gradients of the tensors ``also``."""
        if not loss.requires_grad:
            raise ValueError("The loss has no gradient. Do not detach it or use torch.no_grad().")
        return torch.autograd.grad(loss, [self._anchor, *also], allow_unused=True)[1:]


@contextmanager
def hooked(
    modules: Iterable[nn.Module], hook: Callable[[nn.Module, Tensor, Tensor], Tensor | None]
) -> Iterator[None]:
    """Call ``hook(module, input, output)`` after each module, for the duration."""

    def call(module: nn.Module, args: tuple, kwargs: dict, output: Tensor) -> Tensor | None:
        # Under a device map, the input moves only after the hooks have been given it.
        inputs = [*args, *kwargs.values()][0].detach()
        return hook(module, inputs.to(getattr(output, "device", inputs.device)), output)

    with ExitStack() as stack:
        for module in modules:
            # Ahead of the user's hooks, which may replace the output.
            stack.enter_context(module.register_forward_hook(call, with_kwargs=True, prepend=True))
        yield


@contextmanager
def differentiable() -> Iterator[None]:
    with torch.inference_mode(False), torch.enable_grad():
        yield
