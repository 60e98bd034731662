"""One rank plans, and every rank applies its plan."""

import itertools
import os
import pickle
from collections.abc import Callable
from datetime import timedelta
from typing import Any, TypeVar

from torch import distributed

T = TypeVar("T")
_CALLS = itertools.count()
_CHUNK_BYTES = 4 << 20  # A store refuses values over 8 MiB.
_PATIENCE = timedelta(minutes=30)


def from_first_rank(compute: Callable[[], T]) -> T:
    if not distributed.is_available():
        return compute()
    if distributed.is_initialized():
        rank = distributed.get_rank()
        share = _through_group
    elif int(os.environ.get("WORLD_SIZE", 1)) > 1 and _launcher_has_store():
        rank = int(os.environ["RANK"])
        share = _through_launcher
    else:
        return compute()
    message: T | str = "it was interrupted"
    try:
        if rank == 0:
            message = compute()
    except Exception as error:
        message = str(error)
        raise
    finally:
        message = share(message, rank)
    if isinstance(message, str):
        raise ValueError(f"Initialisation failed on rank 0: {message}")
    return message


def _through_group(message: Any, rank: int) -> Any:
    box = [message]
    distributed.broadcast_object_list(box, src=0)
    return box[0]


def _launcher_has_store() -> bool:
    return os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True"


def _through_launcher(message: Any, rank: int) -> Any:
    """Before there is a process group, through the store that ``torchrun`` keeps for making one."""
    host = os.environ["MASTER_ADDR"]
    port = int(os.environ["MASTER_PORT"])
    store = distributed.TCPStore(host, port, is_master=False, timeout=_PATIENCE)
    key = f"torchid/{os.environ.get('TORCHELASTIC_RESTART_COUNT')}/{next(_CALLS)}"
    if rank:
        chunks = (store.get(f"{key}/{start}") for start in range(int(store.get(key))))
        return pickle.loads(b"".join(chunks))
    content = pickle.dumps(message)
    starts = range(0, len(content), _CHUNK_BYTES)
    for number, start in enumerate(starts):
        store.set(f"{key}/{number}", content[start : start + _CHUNK_BYTES])  # type: ignore[arg-type]
    store.set(key, str(len(starts)))
    store.wait([key])
    return message
