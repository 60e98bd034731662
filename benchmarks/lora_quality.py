"""Finetuning loss from each LoRA initialisation, on small models. The study resumes.

python -m benchmarks.lora_quality [TABLE...]
"""

import copy
import time
from functools import partial
from typing import Any

import peft
import torch
from peft.tuners.lora import preprocess_loraga
from torch import nn

from torchid import evaluation, lora

from . import dirty, finetuning, pools, tasks
from .results import OUTPUTS
from .timing import print_table, run_tables

Rows = list[tasks.Example]
CALIBRATION = 64


def config_for(base: nn.Module, rank: int = 8, **options: Any) -> peft.LoraConfig:
    """LoRA-GA does not expand "all-linear"."""
    layers = ["c_attn", "c_proj", "c_fc"]
    if not base.can_generate():
        layers, options["task_type"] = ["query", "key", "value", "dense"], "SEQ_CLS"
    return peft.LoraConfig(r=rank, lora_alpha=rank, target_modules=layers, **options)


def skeleton(base: nn.Module, rows: Rows, rank: int = 8, **options: Any) -> nn.Module:
    model = peft.get_peft_model(base, config_for(base, rank))
    lora.initialize(model, data=rows[:CALIBRATION], generator=torch.default_generator, **options)
    return model


def eva(base: nn.Module, rows: Rows) -> nn.Module:
    """It passes over the batches until its directions settle, so one batch is its best case.

    With rho=1 it gives every layer the same rank.
    """
    options = {"init_lora_weights": "eva", "eva_config": peft.EvaConfig(rho=1.0)}
    model = peft.get_peft_model(base, config_for(base, **options))

    def inputs_of(layer_input: tuple, mask: torch.Tensor, name: str) -> torch.Tensor:
        values = layer_input[0]
        is_padded = values.shape[:-1] == mask.shape
        return values[mask] if is_padded else values.reshape(-1, values.shape[-1]).contiguous()

    peft.initialize_lora_eva_weights(
        model.eval(),
        [tasks.collate(rows[:CALIBRATION])],
        forward_fn=lambda model, batch: model.get_base_model().base_model(
            batch["input_ids"], attention_mask=batch["attention_mask"]
        ),
        prepare_model_inputs_fn=lambda batch, config: batch["attention_mask"].bool(),
        prepare_layer_inputs_fn=inputs_of,
        show_progress_bar=False,
    )
    return model


def lora_ga(base: nn.Module, rows: Rows) -> nn.Module:
    model = copy.deepcopy(base).requires_grad_()  # It changes the weights.
    config = config_for(model, init_lora_weights="lora_ga", lora_ga_config=peft.LoraGAConfig())

    def backward() -> None:
        for batch in tasks.by_length(rows[:CALIBRATION], 8):
            model.eval()(**batch).loss.backward()

    preprocess_loraga(model, config, backward)
    model.zero_grad()
    return peft.get_peft_model(model, config)


METHODS = {
    "`data=`": skeleton,
    "EVA": eva,
    "LoRA-GA": lora_ga,
    '`source="activation"`': partial(skeleton, source="activation"),
    '`budget="same"`': partial(skeleton, budget="same"),
    '`mode="cur"`, a quarter of the parameters': partial(
        skeleton, rank=2, budget="same", mode="cur"
    ),
}


def compared(model: str, rows: Any, **options: Any) -> Any:
    shared = {"seeds": 3, "rate": 4e-3, "output": OUTPUTS / "runs", "progress": False}
    return evaluation.compare_initializations(
        model, rows, initializations=METHODS, device="cpu", **shared, **options
    )


def generation() -> None:
    rows, test = finetuning.as_rows(dirty.pairs("nl2bash", count=4000)), finetuning.tests("nl2bash")
    given = {"test": test, "steps": 24, "batch_size": 4, "test_rows": 120}
    finetuning.report("distilgpt2", {"NL2Bash": partial(compared, tasks.DISTILGPT2, rows, **given)})


def classification() -> None:
    rows, test = (pools.read_rows(f"banking77/{part}.csv") for part in ("train", "test"))
    given = {"test": test, "labels": "category", "steps": 80, "batch_size": 16, "test_rows": 512}
    finetuning.report("MiniLM", {"Banking77": partial(compared, pools.MINILM, rows, **given)})


def cost() -> None:
    def seconds(task: tasks.Task, prepare: Any) -> float:
        base, start = task.load_model(), time.perf_counter()
        prepare(base, task.train)
        return time.perf_counter() - start

    named = {"distilgpt2, E2E": tasks.e2e(), "MiniLM, Banking77": tasks.banking77()}
    lines = ([name, seconds(task, skeleton), seconds(task, eva)] for name, task in named.items())
    print_table("Calibration", ["task", "`data=`, s", "EVA in one batch, s"], lines)


if __name__ == "__main__":
    finetuning.prepare()
    run_tables(generation, classification, cost)
