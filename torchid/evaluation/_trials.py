"""Tune each arm's rate, and then train it under every seed: resumably, in time, and over ranks."""

import json
import math
import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import TypeVar

from tqdm.auto import tqdm

from .._messages import note
from .._storage.distributed import Group, fail_on_all_ranks, gather, rank_in, size_of
from .._storage.files import PathLike, write_bytes
from ._runs import Arm, Learner, Order, Run

T = TypeVar("T")
_FORMAT = {"format": "torchid-run", "version": 1}
# Tuning takes at least three runs, of which the best is also the first seed's.
_TUNING_RUNS = 3
_MOST_TUNING_RUNS = 10
LEAST_SEEDS = 2


class Trials:
    def __init__(
        self,
        learner: Learner,
        output: PathLike | None,
        time_budget: float | None,
        progress: bool,
        group: Group,
    ) -> None:
        self.learner = learner
        self.progress = progress
        self.group = group
        if output is None:
            self.folder = None
        else:
            self.folder = Path(output).expanduser()
        self.deadline = time.monotonic() + (time_budget or math.inf)
        self.rank: int = rank_in(group)
        self.ranks: int = size_of(group)
        self.tuning: list[Run] = []
        self.results: dict[str, list[Run]] = {}
        self.notes: list[str] = []

    def run(self, seeds: dict[Arm, int]) -> None:
        """Seeds go round the arms, so that what a budget cuts short is still paired."""
        total = sum(count + _TUNING_RUNS - 1 for count in seeds.values())
        self._announce(seeds, total)
        hidden = not self.progress or self.rank > 0
        with tqdm(total=total, desc="Training", unit="run", disable=hidden) as self.bar:
            self.results = {arm.name: [run] for arm, run in self._tune(list(seeds)).items()}
            orders = [
                Order(arm, seed, self.results[arm.name][0].rate)
                for seed in range(1, max(seeds.values()))
                for arm, count in seeds.items()
                if seed < count
            ]
            while orders:
                # Whole seeds, and enough of them for every rank.
                last = orders[min(self.ranks, len(orders)) - 1].seed
                now = [order for order in orders if order.seed <= last]
                if now[0].seed >= LEAST_SEEDS and not self._has_time_for(now):
                    self.notes.append(f"The time budget allowed {now[0].seed} seeds.")
                    break
                for run in self._carry_out(now):
                    self.results[run.arm].append(run)
                orders = orders[len(now) :]

    def _announce(self, seeds: dict[Arm, int], total: int) -> None:
        first = next(iter(seeds))
        saved = fail_on_all_ranks(
            self.group, lambda: self._saved(Order(first, 0, self.learner.first_rate, math.inf))
        )
        if saved:
            each = saved.seconds
        else:
            each = fail_on_all_ranks(self.group, lambda: self.learner.estimate(first))
        each = self._agreed(each) / self.ranks
        least = each * len(seeds) * (_TUNING_RUNS + LEAST_SEEDS - 1)
        if self._agreed(saved is None and time.monotonic() + least > self.deadline):
            raise ValueError(
                f"The time budget is too short: tuning and {LEAST_SEEDS} seeds take about "
                f"{_duration(least)}. Raise it, or train on fewer rows or steps."
            )
        if self.progress and each:
            if self.folder is None:
                kept = ""
            else:
                kept = f" Each is saved in {self.folder}, to resume from."
            note(f"About {total} runs will take about {_duration(each * total)}.{kept}")

    def _tune(self, arms: list[Arm]) -> dict[Arm, Run]:
        """Each rate moves by steps until it has a worse one on both sides."""
        tried: dict[Arm, dict[int, Run]] = {arm: {} for arm in arms}

        def best(arm: Arm) -> int:
            return min(tried[arm], key=lambda step: (_error(tried[arm][step]), step))

        def following(arm: Arm) -> int | None:
            if not tried[arm]:
                return 0
            untried = [step for step in (best(arm) - 1, best(arm) + 1) if step not in tried[arm]]
            if untried and len(tried[arm]) < _MOST_TUNING_RUNS:
                return untried[0]
            return None

        while steps := {arm: step for arm in arms if (step := following(arm)) is not None}:
            orders = [
                Order(
                    arm,
                    0,
                    self.learner.first_rate * self.learner.rate_step**step,
                    min(map(_error, tried[arm].values()), default=math.inf),
                )
                for arm, step in steps.items()
            ]
            is_extra = [len(tried[arm]) >= _TUNING_RUNS for arm in steps]
            if all(is_extra) and not self._has_time_for(orders * LEAST_SEEDS):
                self.notes.append("The time budget ended the search for learning rates early.")
                break
            self.bar.total += sum(is_extra)
            for (arm, step), run in zip(steps.items(), self._carry_out(orders), strict=True):
                tried[arm][step] = run
        for arm in (arm for arm in arms if best(arm) in (min(tried[arm]), max(tried[arm]))):
            self.notes.append(
                f"The best rate with {arm.name} was the last that was tried, "
                f"{tried[arm][best(arm)].rate:.2g}. Start nearer to it with rate= (--rate)."
            )
        self.tuning = [run for arm in arms for s, run in tried[arm].items() if s != best(arm)]
        return {arm: tried[arm][best(arm)] for arm in arms}

    def _has_time_for(self, orders: list[Order]) -> bool:
        if self.deadline == math.inf:
            return True
        waiting = math.ceil(sum(self._saved(order) is None for order in orders) / self.ranks)
        return self._agreed(
            not waiting or time.monotonic() + waiting * self._seconds < self.deadline
        )

    def _carry_out(self, orders: list[Order]) -> list[Run]:
        own = fail_on_all_ranks(
            self.group, lambda: list(map(self._one, orders[self.rank :: self.ranks]))
        )
        shares = gather(self.group, own)
        self.bar.update(len(orders) - len(own))
        runs = [shares[place % self.ranks][place // self.ranks] for place in range(len(orders))]
        self._seconds = max(run.seconds for run in runs)
        return runs

    def _one(self, order: Order) -> Run:
        run = self._saved(order)
        if run is None:
            start = time.perf_counter()
            run = replace(self.learner.run(order), seconds=time.perf_counter() - start)
            path = self._path(order)
            if path is not None:
                write_bytes(path, json.dumps(_FORMAT | asdict(run)).encode())
        self.bar.update()
        return run

    def _saved(self, order: Order) -> Run | None:
        """Anything unreadable or incomplete is simply trained again."""
        try:
            path = self._path(order)
            if path:
                saved = json.loads(path.read_bytes())
            else:
                saved = {}
            if {name: saved.pop(name, None) for name in _FORMAT} != _FORMAT:
                return None
            run = replace(Run(**saved), arm=order.arm.name)
        except (OSError, ValueError, TypeError, AttributeError):
            return None
        if order.bar is not None and not run.diverged:
            is_whole = run.validation is not None and (
                run.test is not None or run.validation > order.bar
            )
            if is_whole:
                return run
            return None
        if run.diverged or run.test is not None:
            return run
        return None

    def _path(self, order: Order) -> Path | None:
        if self.folder is None:
            key = None
        else:
            key = self.learner.key(order)
        if self.folder is None or key is None:
            return None
        return self.folder / f"{key}.json"

    def _agreed(self, value: T) -> T:
        return gather(self.group, value)[0]


def _error(run: Run) -> float:
    if run.diverged or run.validation is None:
        return math.inf
    return run.validation


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} seconds"
    if seconds < 6000:
        return f"{seconds / 60:.0f} minutes"
    return f"{seconds / 3600:.1f} hours"
