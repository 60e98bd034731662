"""Bookkeeping stays on the CPU, whatever ``torch.set_default_device`` says."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

import torch

_HAS_OWN_DEFAULT = ContextVar("has_own_default", default=False)


@contextmanager
def on_host() -> Iterator[None]:
    """Make the CPU the default device. Decorates the tools' public functions."""
    # Not get_default_device(), which in torch 2.9 raises once the default has been reset.
    if torch.empty(0).is_cpu:
        yield
        return
    token = _HAS_OWN_DEFAULT.set(True)
    try:
        with torch.device("cpu"):
            yield
    finally:
        _HAS_OWN_DEFAULT.reset(token)


def resolve_device(name: str) -> torch.device:
    present = torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")
    if name == "auto":
        return present
    if name.partition(":")[0] not in ("cpu", present.type):
        raise ValueError(f"--device {name} is not available. Use {present.type}.")
    return torch.device(name)


def users_code_on(device: torch.device) -> AbstractContextManager[object]:
    """Within `on_host`: a user who set a default device may rely on it in a model or a loss."""
    if _HAS_OWN_DEFAULT.get():
        return device
    return nullcontext()
