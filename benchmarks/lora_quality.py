"""Finetuning loss from each LoRA initialisation, at tuned rates. The study resumes.

python -m benchmarks.lora_quality [--tasks TASK...] [--tables TABLE...] [--methods METHOD...]
"""

import argparse
import copy
import random
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any

import peft
import torch
import transformers
from peft.tuners.lora import preprocess_loraga
from torch import nn

from torchid import lora

from . import generation, tasks
from .frozen import pack_frozen_weights
from .pools import SMOLLM
from .results import saved
from .tasks import Task
from .timing import print_machine, print_table, spread

RANK, SEEDS, LONG_STEPS = 8, 3, 400
_LLAMA_LAYERS = [f"{name}_proj" for name in ("q", "k", "v", "o", "gate", "up", "down")]
Rows = list[tasks.Example]


def generating(name: str, model: str = tasks.DISTILGPT2) -> Task:
    task = generation.task(model, generation.pool(name, 4000), name)
    # LoRA-GA does not expand "all-linear".
    task.lora_options["target_modules"] = (
        ["c_attn", "c_proj", "c_fc"] if "gpt2" in model else _LLAMA_LAYERS
    )
    return task


# Each task, its steps, and its calibration rows.
TASKS: dict[str, tuple[Callable[[], Task], int, int]] = {
    "e2e": (partial(generating, "e2e"), 24, 32),
    "nl2bash": (partial(generating, "nl2bash"), 24, 32),
    "banking77": (tasks.banking77, 80, 64),
    "nl2bash-smollm": (partial(generating, "nl2bash", SMOLLM), 16, 32),
}


def config_for(task: Task, rank: int = RANK, **options: Any) -> peft.LoraConfig:
    return peft.LoraConfig(r=rank, lora_alpha=rank, **task.lora_options, **options)


def stock(task: Task, rows: Rows, **options: Any) -> nn.Module:
    return peft.get_peft_model(task.load_model(), config_for(task, **options))


def eva(task: Task, rows: Rows, batch_size: int | None = None) -> nn.Module:
    """It passes over the batches until its directions settle, so one batch is its best case.

    With rho=1 it gives every layer the same rank.
    """
    model = stock(task, rows, init_lora_weights="eva", eva_config=peft.EvaConfig(rho=1.0))

    def inputs_of(layer_input: tuple, mask: torch.Tensor, name: str) -> torch.Tensor:
        values = layer_input[0]
        is_padded = values.shape[:-1] == mask.shape
        return values[mask] if is_padded else values.reshape(-1, values.shape[-1]).contiguous()

    peft.initialize_lora_eva_weights(
        model.eval(),
        tasks.by_length(rows, batch_size or len(rows)),
        forward_fn=task.loss,
        prepare_model_inputs_fn=lambda batch, config: batch["attention_mask"].bool(),
        prepare_layer_inputs_fn=inputs_of,
        show_progress_bar=False,
    )
    return model


def lora_ga(task: Task, rows: Rows) -> nn.Module:
    model = task.load_model()
    config = config_for(task, init_lora_weights="lora_ga", lora_ga_config=peft.LoraGAConfig())

    def backward() -> None:
        for batch in tasks.by_length(rows, 2 * task.batch_size):
            task.loss(model.eval(), batch).backward()

    preprocess_loraga(model, config, backward)
    model.zero_grad()
    return peft.get_peft_model(model, config)


def adapter_size(model: nn.Module) -> int:
    return sum(p.numel() for n, p in model.named_parameters() if p.requires_grad and "lora_" in n)


def skeleton(
    task: Task, rows: Rows, rank: int = RANK, shared: bool = False, **options: Any
) -> nn.Module:
    model = stock(task, rows, rank=rank)
    generator = torch.Generator().manual_seed(torch.initial_seed())
    budget = adapter_size(model) if shared else None
    lora.initialize(model, data=rows, budget=budget, generator=generator, **options)
    return model


CHANGE_THE_BASE = ("PiSSA", "LoRA-GA")
DEFAULT, RECIPE = "PEFT's default", "gradient"
# How to build each, and where its search for a rate starts.
METHODS: dict[str, tuple[Callable[[Task, Rows], nn.Module], float]] = {
    DEFAULT: (stock, 4e-3),
    RECIPE: (partial(skeleton, source="gradient"), 4e-3),
    "activation": (partial(skeleton, source="activation"), 2e-3),
    "shared": (partial(skeleton, shared=True), 4e-3),
    "EVA": (eva, 4e-3),
    "LoRA-GA": (lora_ga, 2e-3),
    "PiSSA": (partial(stock, init_lora_weights="pissa_niter_4"), 1e-3),
    f"{DEFAULT}, rank 2": (partial(stock, rank=2), 8e-3),
    "shared, rank 2": (partial(skeleton, rank=2, shared=True), 8e-3),
    "shared, cur": (partial(skeleton, rank=2, shared=True, mode="cur"), 8e-3),
}


@dataclass(frozen=True)
class Study:
    name: str
    steps: int

    @cached_property
    def task(self) -> Task:
        return TASKS[self.name][0]()

    def rows(self, seed: int) -> Rows:
        return random.Random(seed).sample(self.task.train, TASKS[self.name][2])

    @cached_property
    def initial(self) -> Callable[[str, int], nn.Module]:
        @lru_cache(SEEDS)
        def initial(method: str, seed: int) -> nn.Module:
            torch.manual_seed(seed)
            return METHODS[method][0](self.task, self.rows(seed))

        return initial

    @cached_property
    def trained(self) -> Callable[[str, float, int], nn.Module]:
        packed: dict = {}

        @lru_cache(8)
        def trained(method: str, rate: float, seed: int) -> nn.Module:
            model = copy.deepcopy(self.initial(method, seed))
            pack_frozen_weights(model, {} if method in CHANGE_THE_BASE else packed)
            tasks.train(model, self.task, self.task.train, rate, self.steps, seed)
            return model

        return trained

    def measure(self, what: str, method: str, rate: float, seed: int) -> float:
        """The loss on "validation" or "test" rows, or the "parameters"."""

        def compute() -> float:
            if what == "parameters":
                return adapter_size(self.initial(method, seed))
            model = self.trained(method, rate, seed)
            return tasks.evaluate(model, self.task, getattr(self.task, what))

        return saved("lora_quality", (what, self.name, self.steps, method, rate, seed), compute)

    def outcome(self, method: str) -> tuple[float, list[float], float]:
        validation = partial(self.measure, "validation", method)
        # SmolLM2's best rates are lower, and a nearer start saves runs.
        start = METHODS[method][1] / (4 if "smollm" in self.name else 1)
        rate = tasks.tune_rate(validation, start, SEEDS)
        losses = [self.measure("test", method, rate, seed) for seed in range(SEEDS)]
        return rate, losses, max(self.measure("parameters", method, 0, s) for s in range(SEEDS))

    def report(self, methods: list[str]) -> None:
        def row(method: str) -> list[Any]:
            rate, losses, size = self.outcome(method)
            gaps = (
                spread([a - b for a, b in zip(losses, self.outcome(other)[1], strict=True)], 3)
                for other in (DEFAULT, RECIPE)
            )
            return [method, f"{size:,}", rate, spread(losses, 3), *gaps]

        header = ["initialisation", "parameters", "rate", "test loss"]
        header += ["above the default", f"above {RECIPE}"]
        print_table(f"{self.name}, {self.steps} steps", header, map(row, methods))

    def cost(self) -> list[Any]:
        """Loading and wrapping the model is the same for both, and is taken off."""

        def seconds(build: Callable[[Task, Rows], nn.Module]) -> float:
            start = time.perf_counter()
            build(self.task, self.rows(0))
            return time.perf_counter() - start

        laps = [[seconds(build) for build in (stock, skeleton, eva)] for _ in range(2)]
        wrapping, *times = map(min, zip(*laps, strict=True))
        own, *peers = (each - wrapping for each in (*times, seconds(partial(eva, batch_size=16))))
        return [self.name, own, *(cell for peer in peers for cell in (peer, own / peer))]


if __name__ == "__main__":
    tables = ["short", "long", "cost"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    options = parser.parse_args()
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    print_machine()
    for name in options.tasks if "short" in options.tables else ():
        Study(name, TASKS[name][1]).report(options.methods)
    if "long" in options.tables:
        Study("banking77", LONG_STEPS).report([DEFAULT, RECIPE])
    if "cost" in options.tables:
        costs = (Study(name, 0).cost() for name in options.tasks)
        header = [
            "task",
            f"{RECIPE}, s",
            "EVA in one batch, s",
            "ratio",
            "in batches of 16, s",
            "ratio",
        ]
        print_table("Calibration", header, costs)
