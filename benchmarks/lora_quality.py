"""Finetuning loss from each LoRA initialisation, at equal parameters and tuned rates.

Finished runs are kept in a journal, so the benchmark can be stopped and continued.
"""

import argparse
import copy
import json
import math
import random
from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import peft
import torch
import transformers
from peft.tuners.lora import preprocess_loraga
from torch import nn

from torchid import lora

from . import tasks
from .tasks import Task
from .timing import print_table, spread

RANK = 8
SEEDS = (0, 1, 2)
# The task, its steps, and the number of calibration examples.
TASKS = {"e2e": (tasks.e2e, 30, 16), "banking77": (tasks.banking77, 80, 64)}
Builder = Callable[[Task, list[tasks.Example]], nn.Module]


def config_for(task: Task, rank: int = RANK, **options: Any) -> peft.LoraConfig:
    return peft.LoraConfig(r=rank, lora_alpha=rank, **task.lora_options, **options)


def stock(task: Task, examples: list[tasks.Example], **options: Any) -> nn.Module:
    return peft.get_peft_model(task.load_model(), config_for(task, **options))


def eva(task: Task, examples: list[tasks.Example]) -> nn.Module:
    # rho=1 keeps the ranks, and with them the parameter count.
    model = stock(task, examples, init_lora_weights="eva", eva_config=peft.EvaConfig(rho=1.0))
    batches = tasks.by_length(examples, task.batch_size)

    def inputs_of(layer_input: tuple, mask: torch.Tensor, name: str) -> torch.Tensor:
        values = layer_input[0]
        return values[mask] if values.ndim == 3 else values.contiguous()

    peft.initialize_lora_eva_weights(
        model.eval(),
        batches,
        forward_fn=task.loss,
        prepare_model_inputs_fn=lambda batch, config: batch["attention_mask"].bool(),
        prepare_layer_inputs_fn=inputs_of,
        show_progress_bar=False,
    )
    return model


def lora_ga(task: Task, examples: list[tasks.Example]) -> nn.Module:
    model = task.load_model()
    config = config_for(task, init_lora_weights="lora_ga", lora_ga_config=peft.LoraGAConfig())

    def backward() -> None:
        for batch in tasks.by_length(examples, 2 * task.batch_size):
            task.loss(model.eval(), batch).backward()

    preprocess_loraga(model, config, backward)
    model.zero_grad()
    return peft.get_peft_model(model, config)


def skeleton(task: Task, examples: list[tasks.Example], **options: Any) -> nn.Module:
    model = stock(task, examples)
    if options.get("mode") == "cur":
        # The largest core with no more parameters than rank-1 LoRA has.
        sizes = [p.numel() for name, p in model.named_parameters() if "lora_" in name]
        model = stock(task, examples, rank=math.isqrt(2 * sum(sizes) // RANK // len(sizes)))
    if "source" in options:
        options |= {"data": examples, "loss": task.loss}
    lora.initialize(model, **options)
    return model


# How to build each, where its search for a rate starts, and its share of the steps.
METHODS: dict[str, tuple[Builder, float, float]] = {
    "PEFT default": (stock, 4e-3, 1),
    "gradient, budget": (partial(skeleton, source="gradient", budget="same"), 4e-3, 1),
    "PEFT default, 1.5 × the steps": (stock, 4e-3, 1.5),
    "PiSSA": (partial(stock, init_lora_weights="pissa_niter_4"), 1e-3, 1),
    "EVA": (eva, 4e-3, 1),
    "LoRA-GA": (lora_ga, 1e-3, 1),
    "PEFT default, rank 1": (partial(stock, rank=1), 1.6e-2, 1),
    "cur, gradient": (partial(skeleton, mode="cur", source="gradient"), 1.6e-2, 1),
    "weight": (skeleton, 4e-3, 1),
    "gradient": (partial(skeleton, source="gradient"), 4e-3, 1),
    "activation": (partial(skeleton, source="activation"), 4e-3, 1),
    "residual, weight": (partial(skeleton, mode="residual"), 2e-3, 1),
    "cur, weight": (partial(skeleton, mode="cur"), 4e-3, 1),
}


class Study:
    def __init__(self, name: str, journal: Path) -> None:
        build, self.steps, self.calibration_size = TASKS[name]
        self.task, self.journal = build(), journal / f"{name}.jsonl"
        self.initial = lru_cache(maxsize=1)(self._initialise)
        journal.mkdir(parents=True, exist_ok=True)
        self.journal.touch()

    def _initialise(self, method: str, seed: int) -> nn.Module:
        torch.manual_seed(seed)
        examples = random.Random(seed).sample(self.task.train, self.calibration_size)
        return METHODS[method][0](self.task, examples)

    def run(self, method: str, rate: float, seed: int, bar: float = math.inf) -> dict[str, Any]:
        """The test rows are scored only if the validation loss is under ``bar``."""
        run: dict[str, Any] = {"method": method, "rate": rate, "seed": seed}
        for earlier in map(json.loads, self.journal.read_text().splitlines()):
            if run.items() <= earlier.items():
                return earlier
        model, task = copy.deepcopy(self.initial(method, seed)), self.task
        trainable = [p for n, p in model.named_parameters() if p.requires_grad and "lora_" in n]
        run["parameters"] = sum(parameter.numel() for parameter in trainable)
        tasks.train(model, task, task.train, rate, round(self.steps * METHODS[method][2]), seed)
        loss = tasks.evaluate(model, task, task.validation)
        run["validation"] = loss if math.isfinite(loss) else math.inf
        run["test"] = tasks.evaluate(model, task, task.test) if loss < bar else math.inf
        with self.journal.open("a") as file:
            print(json.dumps(run), file=file)
        return run

    def tune(self, method: str) -> tuple[float, dict[float, float]]:
        best, losses = tasks.tune_rate(
            lambda rate, bar: self.run(method, rate, SEEDS[0], bar)["validation"],
            METHODS[method][1],
        )
        return best, losses

    def row(self, method: str) -> list[Any]:
        (best, losses), usual = self.tune(method), self.tune("PEFT default")[0]
        runs = [self.run(method, best, seed) for seed in SEEDS]
        leads = [r["test"] - self.run("PEFT default", usual, r["seed"])["test"] for r in runs]
        return [
            method,
            f"{runs[0]['parameters']:,}",
            f"{best:g}",
            *(spread([run[split] for run in runs], 3) for split in ("validation", "test")),
            spread(leads, 3),
            " / ".join(f"+{losses[rate] - losses[best]:.2f}" for rate in (best / 2, best * 2)),
        ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--journal", type=Path, default=Path("outputs/lora-quality"))
    options = parser.parse_args()
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    header = ["initialisation", "parameters", "rate", "validation", "test"]
    header += ["test against the default", "at ½ / 2 × the rate"]
    for name in options.tasks:
        study = Study(name, options.journal)
        print_table(f"{name}, {study.steps} steps", header, map(study.row, options.methods))
