"""Timing, peak memory and Markdown tables."""

import platform
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import torch

T = TypeVar("T")
# BLAS and OpenMP threads spin for a while after a call, and would slow the next contestant.
_SETTLE_SECONDS = 0.15


def best_time(call: Callable[[], T], budget: float = 1.0, most: int = 15) -> tuple[float, T]:
    """The fastest of the runs that fit in ``budget`` seconds, or of two, and the first result."""
    time.sleep(_SETTLE_SECONDS)
    times: list[float] = []
    results: list[T] = []
    while len(times) < most and (len(times) < 2 or sum(times) < budget):
        start = time.perf_counter()
        result = call()
        if torch.accelerator.is_available():
            torch.accelerator.synchronize()
        times.append(time.perf_counter() - start)
        results = results or [result]
        del result
    return min(times), results[0]


def best_times(*calls: Callable[[], Any], rounds: int = 5) -> list[float]:
    """Best times from alternating runs, so that a drift in load hits every call alike."""
    laps = [[best_time(call, most=1)[0] for call in calls] for _ in range(rounds)]
    return [min(times) for times in zip(*laps, strict=True)]


def peak_heap(call: Callable[[], T]) -> tuple[int, T]:
    """The most bytes that ``call`` adds to resident memory, apart from mapped files."""
    import psutil

    process, done = psutil.Process(), threading.Event()

    def heap() -> int:
        memory = process.memory_info()
        return memory.rss - getattr(memory, "shared", 0)

    readings = [heap()]

    def watch() -> None:
        while not done.wait(0.002):
            readings.append(heap())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        result = call()
        readings.append(heap())
    finally:
        done.set()
        watcher.join()
    return max(readings) - readings[0], result


def in_new_process(function: Callable[..., T], *arguments: Any) -> T:
    """Memory that an earlier case freed would be reused unseen, so peaks get a fresh process."""
    with torch.multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def print_machine() -> None:
    capability = torch.backends.cpu.get_cpu_capability()
    print(
        f"{platform.machine()} with {capability}, {torch.get_num_threads()} threads, "
        f"torch {torch.__version__}"
    )


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def milliseconds(seconds: float) -> str:
    return f"{1e3 * seconds:,.{1 if seconds < 0.1 else 0}f}"


def spread(values: Sequence[float], digits: int = 1) -> str:
    """The mean ± the standard deviation."""
    sample = torch.tensor(values, dtype=torch.float64)
    deviation = float(sample.std()) if len(values) > 1 else 0.0
    return f"{float(sample.mean()):.{digits}f} ± {deviation:.{digits}f}"
