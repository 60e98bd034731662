"""This tree's time over an earlier commit's, in one process.

TORCHID_BASELINE=COMMIT python -m benchmarks.regression [TABLE...]
"""

import copy
import importlib.util
import os
import random
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch

import torchid

from . import matrices, tasks
from .timing import print_table, race, run_tables

FOLDER = tempfile.TemporaryDirectory()


@cache
def baseline() -> Any:
    command = ["git", "archive", os.environ.get("TORCHID_BASELINE", "147b037"), "torchid"]
    subprocess.run(["tar", "-xC", FOLDER.name], input=subprocess.check_output(command), check=True)
    # Its operators need a namespace of their own.
    for path in Path(FOLDER.name).rglob("*.py"):
        path.write_text(
            re.sub(r'(ops\.|Library\(")torchid|torchid(?=::)', r"\1baseline", path.read_text())
        )
    spec = importlib.util.spec_from_file_location("baseline", f"{FOLDER.name}/torchid/__init__.py")
    sys.modules["baseline"] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def compare(title: str, cases: dict[str, Callable[[Any], Any]], rounds: int) -> None:
    def row(name: str) -> list[Any]:
        now, then = race(
            *(partial(cases[name], each) for each in (torchid, baseline())), rounds=rounds
        )
        return [name, now, then, now.over(then)]

    print_table(title, ["case", "ms", "baseline, ms", "ratio"], map(row, cases))


def decomposition() -> None:
    tall = matrices.gmm(20_000, 1000, dtype=torch.float32)
    small = torch.randn(512, 128, 64, dtype=torch.float64) * 0.9 ** torch.arange(64)
    digits, leaf = matrices.mnist(), tall.clone().requires_grad_()
    cases = {
        "GMM, rank 220": lambda t: t.interpolative(tall, 220),
        "GMM, rank 220, with backward": lambda t: t.interpolative(leaf, 220).error.backward(),
        "GMM, rank 220, gain": lambda t: t.interpolative(tall, 220, method="gain"),
        "512 small matrices": lambda t: t.interpolative(small, 16),
        "MNIST, rank 20": lambda t: t.interpolative(digits, 20),
        "MNIST, rtol 0.2": lambda t: t.interpolative(digits, rtol=0.2),
        "MNIST, rank 100, gain": lambda t: t.interpolative(digits, 100, method="gain"),
        "MNIST, rank 200, pivoted_qr": lambda t: t.pivoted_qr(digits, 200),
    }
    compare("Eager calls", cases, rounds=9)


def calibration() -> None:
    def calibrating(task: tasks.Task, count: int) -> Callable[[Any], Any]:
        model, rows = tasks.with_adapter(task, 0), random.Random(0).sample(task.train, count)
        return lambda t: t.lora.initialize(copy.deepcopy(model), data=rows)

    cases = {"e2e": calibrating(tasks.e2e(), 32), "banking77": calibrating(tasks.banking77(), 64)}
    compare("lora.initialize(data=)", cases, rounds=3)


if __name__ == "__main__":
    run_tables(decomposition, calibration)
