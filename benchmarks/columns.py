"""Skeleton columns beside LoRA: test loss, memory, time and files. The study resumes.

python -m benchmarks.columns [TABLE...]
"""

import copy
import random
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from statistics import mean
from typing import Any

import peft
import torch
import transformers
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

from torchid import lora

from . import dirty, finetuning, tasks
from .allocations import Allocations
from .lora_memory import fake_llama
from .pools import SMOLLM
from .results import saved
from .timing import print_table, race, run_tables, spread

SEEDS, STEPS, BATCH = 3, 96, 2
# Sixteen columns are as many trained numbers as LoRA of rank 8, to within a tenth.
RANK, COLUMNS = 8, 16
LORA, FROZEN_A = "LoRA", "LoRA, A frozen"
RULES: dict[str, dict[str, Any]] = {
    "largest norms": {},
    "random columns": {"method": "uniform"},
    "pivoted QR": {"method": "cpqr"},
    "RBRP": {"method": "rbrp"},
}
OURS, RANDOM = list(RULES)[:2]


def tokenized(rows: finetuning.Rows, model: str) -> list[tasks.Example]:
    tokenizer = transformers.AutoTokenizer.from_pretrained(model)

    def encode(row: dict[str, str]) -> tasks.Example:
        prompt = tokenizer(row["prompt"])["input_ids"]
        answer = tokenizer(row["completion"] + tokenizer.eos_token)["input_ids"]
        labels = [-100] * len(prompt) + answer
        return {"input_ids": torch.tensor(prompt + answer), "labels": torch.tensor(labels)}

    return list(map(encode, rows))


def chats(source: str, model: str) -> tasks.Task:
    train = tokenized(finetuning.as_rows(dirty.pairs(source, count=4000)), model)
    held_out = tokenized(random.Random(0).sample(finetuning.tests(source), 128), model)
    load = partial(transformers.AutoModelForCausalLM.from_pretrained, model, dtype=torch.float32)
    options = {"target_modules": "all-linear"}
    return tasks.Task(
        load, tasks.completion_loss, options, BATCH, train, held_out[:32], held_out[32:]
    )


TASKS: dict[str, Callable[[], tasks.Task]] = {
    "NL2Bash": cache(partial(chats, "nl2bash", SMOLLM)),
    "E2E": cache(partial(chats, "e2e", SMOLLM)),
    "Banking77": cache(tasks.banking77),
    "distilgpt2": cache(partial(chats, "nl2bash", tasks.DISTILGPT2)),
}


def adapted(task: tasks.Task, arm: str, seed: int, rank: int | None = None) -> nn.Module:
    torch.manual_seed(seed)
    alpha = RANK if rank else None
    rank = rank or (RANK if arm == LORA else COLUMNS)
    config = peft.LoraConfig(r=rank, lora_alpha=alpha or rank, **task.lora_options)
    model = peft.get_peft_model(task.load_model(), config)
    if arm == FROZEN_A:
        for name, parameter in model.named_parameters():
            parameter.requires_grad &= "lora_A" not in name
    elif arm in RULES:
        generator = torch.Generator().manual_seed(seed)
        lora.initialize(model, mode="columns", generator=generator, **RULES[arm])
    return model


def losses(name: str, arm: str, rate: float, seed: int, rank: int | None = None) -> list[float]:
    """On the validation rows, and on the test rows. Arms see the same batches under a seed."""

    def compute() -> list[float]:
        task = TASKS[name]()
        model = adapted(task, arm, seed, rank)
        tasks.train(model, task, task.train, rate, STEPS // 2 if rank else STEPS, seed)
        parts = [task.validation] if rank else [task.validation, task.test]
        return [tasks.evaluate(model, task, rows) for rows in parts]

    return saved("columns", (name, arm, rate, seed, rank), compute)


def best_rate(name: str, arm: str, start: float, rank: int | None = None) -> float:
    return tasks.tune_rate(lambda rate: losses(name, arm, rate, 0, rank)[0], start)


def compare(name: str, rates: dict[str, Callable[[], float]]) -> None:
    def row(arm: str) -> list[Any]:
        own, ours = (
            [losses(name, each, rates[each](), seed)[1] for seed in range(SEEDS)]
            for each in (arm, OURS)
        )
        gaps = [theirs - mine for theirs, mine in zip(own, ours, strict=True)]
        return [arm, rates[arm](), f"{mean(own):.3f}", spread(gaps, 3)]

    print_table(name, ["arm", "rate", "test loss", f"above the {OURS}"], map(row, rates))


def against_rivals(name: str, start: float) -> None:
    arms = (OURS, LORA, FROZEN_A, RANDOM)
    compare(name, {arm: partial(best_rate, name, arm, start) for arm in arms})


def nl2bash() -> None:
    against_rivals("NL2Bash", 2e-3)


def e2e() -> None:
    against_rivals("E2E", 2e-3)


def classifier() -> None:
    against_rivals("Banking77", 8e-3)


def rules() -> None:
    """All at the rate that is best for the default rule."""
    rate = partial(best_rate, "NL2Bash", OURS, 2e-3)
    compare("NL2Bash", {rule: rate for rule in RULES if rule != RANDOM})


def rates() -> None:
    best = partial(best_rate, "distilgpt2", start=4e-3)
    rows = ([rank, best(OURS, rank=rank), best(LORA, rank=rank)] for rank in (4, 32, 256))
    print_table("The best rate on distilgpt2, at an alpha of 8", ["r", "columns", "LoRA"], rows)


def saved_bytes(model: nn.Module, tokens: torch.Tensor) -> int:
    """Of the activations that a step keeps for its backward pass, without the loss's."""
    weights = {id(each.untyped_storage()) for each in (*model.parameters(), *model.buffers())}
    kept = {}

    def keep(tensor: torch.Tensor) -> torch.Tensor:
        if id(storage := tensor.untyped_storage()) not in weights:
            kept[id(storage)] = storage
        return tensor

    core = getattr(model, "get_base_model", lambda: model)()
    inputs = core.get_input_embeddings()(tokens).requires_grad_()
    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        core.model(inputs_embeds=inputs, use_cache=False)
    return sum(storage.nbytes() for storage in kept.values())


def three_models(dtype: torch.dtype) -> list[nn.Module]:
    """With no adapter, LoRA, and columns."""
    base = transformers.AutoModelForCausalLM.from_pretrained(SMOLLM, dtype=dtype)
    task = replace(TASKS["NL2Bash"](), load_model=partial(copy.deepcopy, base))
    return [base.requires_grad_(False), adapted(task, LORA, 0), adapted(task, OURS, 0)]


def memory() -> None:
    def row(dtype: torch.dtype) -> list[Any]:
        tokens = torch.randint(1000, (1, 128))
        none, plain, ours = (saved_bytes(each.train(), tokens) for each in three_models(dtype))
        return [dtype, none / 1e6, plain / 1e6, ours / 1e6, ours / plain, ours / none]

    header = ["dtype", "no adapter", "LoRA", "columns", "of LoRA's", "of none's"]
    print_table("MB saved for 128 tokens", header, map(row, (torch.bfloat16, torch.float32)))


def step_of(model: Any, tokens: torch.Tensor) -> Callable[[], None]:
    """Without an adapter the gradient still goes back through every block."""
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    optimizer = torch.optim.AdamW(trained or [torch.zeros(1)], 0.0, fused=True)

    def step() -> None:
        inputs = model.get_input_embeddings()(tokens).requires_grad_(not trained)
        model.train()(inputs_embeds=inputs, labels=tokens, use_cache=False).loss.backward()
        optimizer.step()
        optimizer.zero_grad()

    return step


def speed() -> None:
    models = three_models(torch.float32)

    def row(length: int) -> list[Any]:
        tokens = torch.randint(1000, (1, length))
        none, plain, ours = race(*(step_of(each, tokens) for each in models), rounds=5)
        return [length, plain, plain.over(ours), plain.over(none)]

    header = ["tokens", "LoRA, ms", "columns are faster by", "no adapter is faster by"]
    print_table("A training step in float32", header, map(row, (64, 512)))


def counted() -> None:
    """Llama 2 7B on 2,048 tokens in bfloat16, extrapolated from two and three blocks."""

    def count(arm: str, blocks: int, checkpointing: bool) -> torch.Tensor:
        columns = COLUMNS if arm == OURS else None
        with fake_llama("7B", blocks, checkpointing, columns) as model:
            tokens = torch.ones(1, 2048).long()
            with Allocations() as allocations:
                model(tokens, labels=tokens, use_cache=False).loss.backward()
            # In a step of its own, since the counter keeps recomputed activations alive.
            with FlopCounterMode(display=False) as flops:
                model(tokens, labels=tokens, use_cache=False).loss.backward()
        return torch.tensor(
            [allocations.peak / 2**30, flops.get_total_flops() / 1e12, allocations.written / 2**30]
        )

    def row(arm: str, checkpointing: bool) -> list[Any]:
        two, three = (count(arm, blocks, checkpointing) for blocks in (2, 3))
        return [arm, checkpointing, *(two + 30 * (three - two)).tolist()]

    header = ["arm", "checkpointing", "peak, GiB", "TFLOP", "GiB allocated"]
    print_table("7B", header, (row(arm, each) for each in (False, True) for arm in (LORA, OURS)))


def files() -> None:
    def row(mode: Any, rank: int) -> list[Any]:
        config = peft.LoraConfig(r=rank, target_modules="all-linear")
        model = peft.get_peft_model(TASKS["distilgpt2"]().load_model(), config)
        lora.initialize(model, mode=mode)
        trained = sum(each.nbytes for each in model.parameters() if each.requires_grad)
        sizes = []
        for compact in (False, True):
            with tempfile.TemporaryDirectory() as folder:
                lora.save(model, folder, compact=compact)
                sizes.append(
                    sum(each.stat().st_size for each in Path(folder).glob("*.safetensors"))
                )
        return [mode, rank, trained / 1e6, sizes[0] / 1e6, sizes[1] / 1e6, sizes[1] / trained]

    cases = [("columns", 16), ("residual", 16), ("cur", 64), ("cur", 16)]
    header = ["mode", "r", "trained, MB", "plain", "compact", "compact / trained"]
    print_table("distilgpt2", header, (row(*case) for case in cases))


if __name__ == "__main__":
    finetuning.prepare()
    run_tables(nl2bash, rules, e2e, classifier, rates, memory, speed, counted, files)
