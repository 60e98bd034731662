"""Timing, peak memory and Markdown tables."""

import argparse
import platform
import statistics
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import torch

T = TypeVar("T")
Call = TypeVar("Call", bound=Callable[[], Any])
# BLAS and OpenMP threads spin for a while after a call, and would slow the next contestant.
_SETTLE_SECONDS = 0.15
_LEAST_LAP_SECONDS = 0.15


@dataclass(frozen=True)
class Ratio:
    """Of two contenders' times, round by round. Prints as the median and (the quartiles)."""

    values: list[float]

    def __str__(self) -> str:
        if len(self.values) == 1:
            return f"{self.values[0]:.3g}"
        low, median, high = statistics.quantiles(self.values, method="inclusive")
        digits = 2 if median < 10 else 1
        return f"{median:.{digits}f} ({low:.{digits}f}–{high:.{digits}f})"


@dataclass(frozen=True)
class Timing:
    laps: list[float]
    result: Any

    @property
    def seconds(self) -> float:
        return statistics.median(self.laps)

    def over(self, other: "Timing") -> Ratio:
        return Ratio([own / theirs for own, theirs in zip(self.laps, other.laps, strict=True)])

    def __str__(self) -> str:
        return milliseconds(self.seconds)


def _lap(call: Callable[[], T]) -> tuple[float, T]:
    """A short call is repeated, since its first run after a pause finds the threads asleep."""
    time.sleep(_SETTLE_SECONDS)
    times: list[float] = []
    while sum(times) < _LEAST_LAP_SECONDS:
        result = None  # Freed outside the timing.
        start = time.perf_counter()
        result = call()
        if torch.accelerator.is_available():
            torch.accelerator.synchronize()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def race(*calls: Callable[[], Any], rounds: int = 7) -> list[Timing]:
    """Every contender runs in every round, in turning order, so that load hits all alike."""
    laps, results = [list[float]() for _ in calls], [None] * len(calls)
    for turn in range(rounds):
        for place in ((turn + step) % len(calls) for step in range(len(calls))):
            results[place] = None
            seconds, results[place] = _lap(calls[place])
            laps[place].append(seconds)
    return list(map(Timing, laps, results))


def fastest(calls: Sequence[Call], rounds: int = 3) -> Call:
    """A contender's best setting, chosen apart from the race so that luck does not count."""
    if len(calls) == 1:
        return calls[0]
    times = [min(timing.laps) for timing in race(*calls, rounds=rounds)]
    return calls[times.index(min(times))]


def median_times(*calls: Callable[[], Any], rounds: int) -> list[float]:
    return [timing.seconds for timing in race(*calls, rounds=rounds)]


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


def run_command(*arguments: object) -> tuple[float, int]:
    """The seconds that a Python command takes from start to end, and its peak heap in bytes."""
    import psutil

    start, peak = time.perf_counter(), 0
    with tempfile.TemporaryFile() as log:
        process = psutil.Popen([sys.executable, *map(str, arguments)], stdout=log, stderr=log)
        while process.poll() is None:
            with suppress(psutil.Error):
                memory = process.memory_info()
                peak = max(peak, memory.rss - getattr(memory, "shared", 0))
            time.sleep(0.02)
        if process.returncode:
            log.seek(0)
            raise RuntimeError(log.read().decode()[-2000:])
    return time.perf_counter() - start, peak


def run_tables(*tables: Callable[[], None]) -> None:
    """Those that the command line names, or all."""
    named = {table.__name__: table for table in tables}
    parser = argparse.ArgumentParser()
    parser.add_argument("tables", nargs="*", help=f"of {', '.join(named)}; all by default")
    print_machine()
    for name in parser.parse_args().tables or named:
        named[name]()
