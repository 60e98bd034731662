"""Calibration's peak memory, beside a training step's on one row.

python -m benchmarks.lora_memory [TABLE...]
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import product
from typing import Any

import peft
import torch
import transformers
from torch._subclasses import FakeTensorMode

from torchid import lora
from torchid._modeling.view import ModelView
from torchid.lora._initialization.calibration import Calibration
from torchid.lora._initialization.sources import _Sums
from torchid.lora._layers.hosts import Host
from torchid.lora._layers.modes import MODES

from .allocations import peak_of
from .pools import SMOLLM
from .results import saved
from .timing import print_table, run_tables

CASES = list(product((512, 2048), (False, True)))
# Llama 2's blocks, width, feed-forward width, heads and key heads.
LARGE = {"7B": (32, 4096, 11008, 32, 32), "70B": (80, 8192, 28672, 64, 8)}
SKETCH = 64


def adapted(base: Any, checkpointing: bool) -> Any:
    if checkpointing:
        base.gradient_checkpointing_enable({"use_reentrant": False})
    return peft.get_peft_model(base, peft.LoraConfig(r=8, target_modules="all-linear")).train()


def loss(model: Any, batch: dict[str, torch.Tensor]) -> torch.Tensor:
    return model(batch["input_ids"], labels=batch["input_ids"], use_cache=False).loss


def _measure(length: int, checkpointing: bool) -> list[int]:
    base = transformers.AutoModelForCausalLM.from_pretrained(SMOLLM, dtype=torch.float32)
    model, rows = adapted(base, checkpointing), torch.randint(1000, (2, length))
    step = peak_of(lambda: loss(model, {"input_ids": rows[:1]}).backward())
    return [step, peak_of(lambda: lora.initialize(model, data=[{"input_ids": r} for r in rows]))]


def measured() -> None:
    peaks = (saved("lora_memory", case, partial(_measure, *case)) for case in CASES)
    table = ([*c, a / 1e9, b / 1e9, b / a] for c, (a, b) in zip(CASES, peaks, strict=True))
    header = ["tokens", "checkpointing", "training step, GB", "calibration, GB", "ratio"]
    print_table("SmolLM2-135M in float32, without the weights", header, table)


@contextmanager
def fake_llama(
    name: str, blocks: int, checkpointing: bool, columns: int | None = None
) -> Iterator[Any]:
    """In bfloat16, on tensors that hold nothing. It has LoRA, or else so many columns."""
    _, width, inner, heads, key_heads = LARGE[name]
    shape = {"hidden_size": width, "intermediate_size": inner, "num_hidden_layers": blocks}
    config = transformers.LlamaConfig(
        **shape, num_attention_heads=heads, num_key_value_heads=key_heads
    )
    with torch.device("meta"):
        base = transformers.AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16)
        model = adapted(base, checkpointing)
    for layer in Host.of(model).layers("default") if columns else ():
        for which in "AB":
            owner = layer.place(which)[0]
            owner.weight = torch.nn.Parameter(torch.zeros(owner.weight.shape))
        outputs, inputs = layer.shape
        layer.write(
            MODES["columns"].start(torch.zeros(outputs, columns), torch.eye(columns, inputs), 1)
        )
    with FakeTensorMode():
        # On the CPU, whose attention is fused as a GPU's is.
        for own in (each for m in model.modules() for each in (m._parameters, m._buffers)):
            for key, value in ((key, value) for key, value in own.items() if value is not None):
                own[key] = torch.empty(
                    value.shape, dtype=value.dtype, requires_grad=value.requires_grad
                )
        yield model


def _count(name: str, blocks: int, length: int, checkpointing: bool) -> torch.Tensor:
    """The weights, a training step, and calibration's second pass, which is the larger."""
    with fake_llama(name, blocks, checkpointing) as model:
        batch = {"input_ids": torch.ones(1, length).long()}
        layers = Host.of(model).layers("default")

        def sums() -> dict[Any, _Sums]:
            return {x.module: _Sums(x, left=torch.empty(x.shape[0], SKETCH)) for x in layers}

        calibration = Calibration(ModelView(model), "gradient", [batch], None, loss)
        calls = (lambda: loss(model, batch).backward(), partial(calibration.watch, sums))
        sizes = [sum(p.nbytes for p in model.parameters()), *map(peak_of, calls)]
    return torch.tensor(sizes, dtype=torch.float64) / 2**30


def counted() -> None:
    def row(name: str, case: tuple[int, bool]) -> list[Any]:
        two, three = (_count(name, blocks, *case) for blocks in (2, 3))
        weights, step, calibration = (two + (three - two) * (LARGE[name][0] - 2)).tolist()
        return [name, *case, weights, step, calibration, calibration / step]

    header = [
        "model",
        "tokens",
        "checkpointing",
        "weights",
        "training step",
        "calibration",
        "ratio",
    ]
    print_table(
        "GiB in bfloat16, on fake tensors", header, (row(*c) for c in product(LARGE, CASES))
    )


if __name__ == "__main__":
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    run_tables(measured, counted)
