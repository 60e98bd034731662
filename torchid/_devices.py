"""Bookkeeping stays on the CPU and in float32, whatever torch's defaults are set to."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

import torch

_HAS_OWN_DEVICE = ContextVar("has_own_device", default=False)
_OWN_DTYPE: ContextVar[torch.dtype | None] = ContextVar("own_dtype", default=None)


@contextmanager
def on_host() -> Iterator[None]:
    """Make the CPU and float32 the defaults. Decorates the tools' public functions."""
    with ExitStack() as stack:
        # Not get_default_device(), which in torch 2.9 raises once the default has been reset.
        if not torch.empty(0).is_cpu:
            stack.callback(_HAS_OWN_DEVICE.reset, _HAS_OWN_DEVICE.set(True))
            stack.enter_context(torch.device("cpu"))
        if torch.get_default_dtype() != torch.float32:
            stack.callback(_OWN_DTYPE.reset, _OWN_DTYPE.set(torch.get_default_dtype()))
            stack.enter_context(_default_dtype(torch.float32))
        yield


@contextmanager
def _default_dtype(dtype: torch.dtype) -> Iterator[None]:
    """Torch has one for all threads, so it is set only where it must be."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


def resolve_device(name: str) -> torch.device:
    present = torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")
    if name == "auto":
        return present
    if name.partition(":")[0] not in ("cpu", present.type):
        raise ValueError(f"--device {name} is not available. Use {present.type}.")
    return torch.device(name)


@contextmanager
def users_code_on(device: torch.device) -> Iterator[None]:
    """Within `on_host`: a user who set a default may rely on it in a model or a loss."""
    with ExitStack() as stack:
        if _HAS_OWN_DEVICE.get():
            stack.enter_context(device)
        dtype = _OWN_DTYPE.get()
        if dtype is not None:
            stack.enter_context(_default_dtype(dtype))
        yield
