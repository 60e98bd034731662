"""Finetune on subsets chosen by gradient matching and by its baselines. The study resumes.

    python -m benchmarks.gradient_selection [STUDY...]

E2E: Novikova, Dušek, Rieser 2017. NL2Bash: Lin, Wang, Zettlemoyer, Ernst 2018.
Banking77: Casanueva, Temčinas, Gerz, Henderson, Vulić 2020. Top-k is after LESS: Xia et al. 2024.
"""

import argparse
import random
import statistics
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import torch
import transformers
from torch.nn.functional import normalize

from torchid import data_selection
from torchid._modeling.source import ModelSource
from torchid._records.reading import Records
from torchid.data_selection._embedders.base import Embedded, Options
from torchid.data_selection._embedders.warm_gradients import WarmGradients

from . import generation, tasks
from .frozen import pack_frozen_weights
from .pools import SMOLLM
from .results import OUTPUTS, saved
from .timing import median_times, print_machine, print_table, spread

POOLS = ("e2e", "nl2bash", "banking77", "mixed", "swapped")
# Each seed chooses SIZE rows from its own DRAWN of the POOL rows that were embedded.
POOL, DRAWN, SIZE, STEPS, SEEDS = 1000, 800, 48, 24, 3
MATCHING, ROWS, TOKENS, TWICE = "matching", "random", "random, equal tokens", "random, 2 × rows"
METHODS = (ROWS, MATCHING, TOKENS, TWICE, "longest")


@dataclass(frozen=True)
class Study:
    pool_name: str
    model: str = tasks.DISTILGPT2
    aim: str | None = None  # The task that the target, validation and test rows are from.

    @cached_property
    def rows(self) -> list[dict]:
        return generation.pool(self.pool_name, POOL)

    @cached_property
    def task(self) -> tasks.Task:
        return generation.task(self.model, self.rows, self.aim or self.pool_name)

    @cached_property
    def gradients(self) -> Embedded:
        """The first half of `select_examples`, so that every seed shares one pass."""
        torch.manual_seed(0)
        options = Options(8, progress=False, output=OUTPUTS / "gradients" / self.pool_name)
        embedder = WarmGradients(ModelSource(tasks.DISTILGPT2, None, True), options)
        needs = embedder.encoder.view.needs
        target = self.aim and Records.of(generation.targets(self.aim, 16 * SEEDS), needs)
        return embedder.embed(Records.of(self.rows, needs), target or None, 0)

    def tokens(self, rows: list[int]) -> int:
        return sum(int((self.task.train[row]["labels"] >= 0).sum()) for row in rows)

    def subset(self, method: str, seed: int) -> list[int]:
        key = ("subset", self.pool_name, self.aim, method, seed)
        return saved("gradient_selection", key, lambda: self._choose(method, seed))

    def _choose(self, method: str, seed: int) -> list[int]:
        # The seed that swapped the answers would draw those very rows first.
        clashes = self.pool_name == "swapped" and seed == generation.SWAP_SEED
        drawn = random.Random(SEEDS if clashes else seed).sample(range(POOL), DRAWN)
        torch.manual_seed(seed)
        if method in (ROWS, TWICE):
            return drawn[: SIZE if method == ROWS else 2 * SIZE]
        if method == TOKENS:
            wanted = self.tokens(self.subset(MATCHING, seed))
            return next(drawn[:n] for n in range(DRAWN) if self.tokens(drawn[:n]) >= wanted)
        if method == "longest":
            return sorted(drawn, key=lambda row: -self.tokens([row]))[:SIZE]
        everything = self.gradients
        pool, target = everything.rows[drawn], everything.target
        target = None if target is None else target[seed::SEEDS]
        if method == "top-k":
            chosen = (normalize(pool) @ normalize(target).mean(0)).topk(SIZE).indices.tolist()
        else:
            options = {"target": target, "scores": everything.scores[drawn]}
            chosen = data_selection.select(pool, SIZE, method="matching", **options)
        return [drawn[row] for row in chosen]

    def loss(self, part: str, method: str, rate: float, seed: int) -> float:
        key = (part, self.pool_name, self.model, self.aim, method, seed, rate)
        return saved(
            "gradient_selection",
            key,
            lambda: tasks.evaluate(
                self._trained(method, seed, rate), self.task, getattr(self.task, part)
            ),
        )

    @cached_property
    def _trained(self) -> Callable:
        packed: dict = {}

        @lru_cache(8)
        def trained(method: str, seed: int, rate: float) -> torch.nn.Module:
            examples = [self.task.train[row] for row in self.subset(method, seed)]
            model = pack_frozen_weights(tasks.with_adapter(self.task, seed), packed)
            tasks.train(model, self.task, examples, rate, STEPS, seed)
            return model

        return trained

    def outcomes(self, methods: tuple[str, ...]) -> dict[str, tuple[float, list[float]]]:
        """Each method's rate, tuned on validation rows, and its test loss under every seed."""
        found, start = {}, 4e-3
        for method in methods:
            # Random rows at equal tokens are as good as the same method, and share its rate.
            validation = partial(self.loss, "validation", ROWS if method == TOKENS else method)
            rate = tasks.tune_rate(validation, start, SEEDS)
            start = start if found else rate
            found[method] = rate, [self.loss("test", method, rate, seed) for seed in range(SEEDS)]
        return found

    def report(self, title: str, methods: tuple[str, ...]) -> None:
        found, table = self.outcomes(methods), []
        for method, (rate, losses) in found.items():
            subsets = [self.subset(method, seed) for seed in range(SEEDS)]
            gaps = [a - b for a, b in zip(losses, found[MATCHING][1], strict=True)]
            swapped = [100 * statistics.mean(self.rows[r]["swapped"] for r in s) for s in subsets]
            tokens = round(statistics.mean(map(self.tokens, subsets)))
            table.append(
                [method, tokens, rate, spread(losses, 3), spread(gaps, 3), spread(swapped, 0)]
            )
        header = ["subset", "tokens", "rate", "test loss", "above matching", "swapped, %"]
        print_table(title, header, table)


def speed() -> None:
    """Rows with a shared direction, a decaying spectrum and unequal lengths, as gradients have."""
    torch.manual_seed(0)
    rows = torch.randn(200_000, 1024).add_(0.3).mul_(torch.arange(1, 1025) ** -0.3)
    rows *= torch.randn(len(rows), 1).mul(0.4).exp()
    calls = (partial(data_selection.select, rows, 1000, method=m) for m in ("matching", "kernel"))
    matching, default = median_times(*calls, rounds=1)
    header = ["matching, s", "default, s", "ratio"]
    print_table("1,000 of 200,000 × 1,024", header, [[matching, default, matching / default]])


STUDIES: dict[str, Callable[[], None]] = {
    **{name: partial(Study(name).report, name, METHODS) for name in POOLS},
    "target": partial(Study("mixed", aim="nl2bash").report, "target", (MATCHING, "top-k", ROWS)),
    "transfer": partial(Study("mixed", SMOLLM).report, "transfer", (MATCHING, TOKENS)),
    "speed": speed,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"of {', '.join(STUDIES)}; all by default")
    transformers.logging.set_verbosity_error()
    print_machine()
    for name in parser.parse_args().studies or list(STUDIES):
        STUDIES.pop(name)()
