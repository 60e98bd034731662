"""This tree against an earlier commit: its seeded results, its time and its memory.

TORCHID_BASELINE=COMMIT python -m benchmarks.regression [TABLE...]
"""

import copy
import importlib.util
import json
import os
import random
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import chdir
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
import transformers

import torchid

from . import dirty, matrices, pools, seeded, tasks
from .timing import Ratio, print_table, race, run_command, run_tables

FOLDER = tempfile.TemporaryDirectory()
ROOT = Path(__file__).parents[1]


def unpack_baseline(folder: str) -> None:
    commit = os.environ.get("TORCHID_BASELINE", "3192c76")
    archive = subprocess.check_output(["git", "archive", commit, "torchid"], cwd=ROOT)
    subprocess.run(["tar", "-xC", folder], input=archive, check=True)


@cache
def baseline() -> Any:
    unpack_baseline(FOLDER.name)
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


def results() -> None:
    """Seeded results may differ between machines, so both trees compute theirs here."""
    now, then = seeded.results(torchid), seeded.results(baseline())
    rows = [[name, torch.equal(now[name], then[name])] for name in now]
    print_table("Seeded results", ["call", "unchanged"], rows)


COMMANDS = {
    "inspect": "inspect answers.jsonl",
    "select": "select queries.jsonl --size 100 --labels label --output o.jsonl",
    "select, with answers": "select answers.jsonl --size 50 --output o.jsonl --cache cache",
    "the same, from its cache": "select answers.jsonl --size 50 --output o.jsonl --cache cache",
    "audit": "audit queries.jsonl --flagged flagged.csv",
    "deduplicate": "deduplicate many.jsonl --output o.jsonl",
    "compare": "compare queries.jsonl --subset subset.jsonl",
    "lora": "lora distilbert/distilgpt2 --rank 8 --data answers.jsonl --output adapter",
    "extract": "extract distilbert/distilgpt2 finetune --rank 4 --output extracted",
    "decompose": "decompose matrix.npy --rank 100 --output id.safetensors",
}


def _write_inputs() -> None:
    model = transformers.AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2")
    model.transformer.h[0].mlp.c_fc.weight.data *= 1.1
    model.save_pretrained("finetune")
    texts, labels, _ = pools.banking77_texts()
    queries = [{"text": t, "label": n} for t, n in zip(texts, labels.tolist(), strict=True)]
    files = {
        "many": queries * 10,
        "queries": queries[::6],
        "subset": queries[::60],
        "answers": dirty.pairs("nl2bash", count=600),
    }
    for name, rows in files.items():
        Path(f"{name}.jsonl").write_text("".join(f"{json.dumps(row)}\n" for row in rows))
    np.save("matrix.npy", matrices.gmm(20_000, 1000, dtype=torch.float32))


def _run_commands(tree: str) -> list[tuple[float, int]]:
    for name in ("cache", "adapter", "extracted", "flagged.csv"):
        subprocess.run(["rm", "-rf", name], check=True)
    with mock.patch.dict(os.environ, PYTHONPATH=tree):
        return [run_command("-m", "torchid", *words.split()) for words in COMMANDS.values()]


def commands(rounds: int = 3) -> None:
    with tempfile.TemporaryDirectory() as old, tempfile.TemporaryDirectory() as work, chdir(work):
        unpack_baseline(old)
        subprocess.run([sys.executable, "-m", "compileall", "-q", old, ROOT / "torchid"])
        _write_inputs()
        # By round, tree and command: the seconds, and the peak heap.
        runs = np.array([[_run_commands(str(ROOT)), _run_commands(old)] for _ in range(rounds)])
    rows = []
    for place, name in enumerate(COMMANDS):
        now, then = runs[:, 0, place], runs[:, 1, place]
        seconds, heap = np.median(now, axis=0)
        times, heaps = (now / then).T.tolist()
        rows.append([name, seconds, Ratio(times), round(heap / 1e6), Ratio(heaps)])
    header = ["command", "seconds", "over the baseline's", "peak MB", "over the baseline's"]
    print_table("Commands, from start to end", header, rows)


if __name__ == "__main__":
    run_tables(results, commands, decomposition, calibration)
