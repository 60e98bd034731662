"""The ranks that torchrun started."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

from .console import LOGGER
from .options import Loading


@contextmanager
def process_group(wanted: bool, loading: Loading) -> Iterator[dict[str, Any]]:
    """The arguments that place a model: the group, if one is wanted, and this rank's device."""
    device = loading.device
    if not wanted:
        yield vars(loading) | {"group": None}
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
        yield vars(loading) | {"device": device, "group": distributed.group.WORLD}
    finally:
        distributed.destroy_process_group()
