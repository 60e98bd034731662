"""Work in plain Python on every core, where processes can start as copies of this one."""

import multiprocessing
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

import torch

T = TypeVar("T")
R = TypeVar("R")
# Fewer tasks than this do not repay a process's start.
_TASKS_A_WORKER = 16
_inherited: list[Callable[[Any], Any]] = []


def in_parallel(function: Callable[[T], R], tasks: Sequence[T]) -> Iterator[R]:
    """As `map`. ``function`` must not use torch, and whatever it changes may be lost.

    Only Linux forks safely. Elsewhere a worker would have to import torch and be sent the rows.
    """
    workers = min(torch.get_num_threads(), len(tasks) // _TASKS_A_WORKER)
    if workers < 2 or sys.platform != "linux" or multiprocessing.current_process().daemon:
        yield from map(function, tasks)
        return
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("fork"), _start, (function,))
    try:
        with warnings.catch_warnings():
            # Python warns of torch's idle threads, whose locks the workers never take.
            warnings.filterwarnings("ignore", ".*use of fork", DeprecationWarning)
            results = pool.map(_call, tasks)
        yield from results
    finally:
        pool.shutdown(cancel_futures=True)


def _start(function: Callable[[Any], Any]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent ends the pool.
    _inherited.append(function)


def _call(task: Any) -> Any:
    return _inherited[-1](task)
