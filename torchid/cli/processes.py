"""The ranks that torchrun started."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

from .._notes import LOGGER


@contextmanager
def process_group(wanted: bool, device: str) -> Iterator[tuple[Any, str]]:
    """The group, if one is wanted, and this rank's own device."""
    if not wanted:
        yield None, device
        return
    if "LOCAL_RANK" not in os.environ:
        raise ValueError("--distributed needs torchrun: torchrun --standalone -m torchid select …")
    import torch
    from torch import distributed

    if device in ("auto", "cuda") and torch.cuda.is_available():
        device = f"cuda:{os.environ['LOCAL_RANK']}"
    # Embeddings are on the CPU. The first rank to finish waits this long for the last.
    distributed.init_process_group("gloo", timeout=timedelta(hours=24))
    LOGGER.disabled = distributed.get_rank() > 0
    try:
        yield distributed.group.WORLD, device
    finally:
        distributed.destroy_process_group()
