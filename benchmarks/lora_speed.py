"""Time and memory of initialising LoRA on 4,096 × 4,096 layers, against PEFT's PiSSA."""

import time
from collections.abc import Callable
from functools import partial

import peft
import torch
from torch import nn

from torchid import lora

from .timing import in_new_process, milliseconds, peak_heap, print_machine, print_table

SIZE, RANK, LAYERS = 4096, 16, 4


def adapted(layers: int, size: int = SIZE) -> nn.Module:
    base = nn.Sequential(*(nn.Linear(size, size, bias=False) for _ in range(layers)))
    return peft.get_peft_model(base, peft.LoraConfig(r=RANK, target_modules=r"\d+"))


def pissa(model: nn.Module, variant: str) -> None:
    for layer in model.get_base_model():
        layer.pissa_init("default", variant)


def seconds_per_layer(initialise: Callable[[nn.Module], object], layers: int, rounds: int) -> float:
    """Wrapping the model is the same for every method, and is not timed."""
    times = []
    for _ in range(rounds):
        model, start = adapted(layers), time.perf_counter()
        initialise(model)
        times.append(time.perf_counter() - start)
    return min(times) / layers


def _peak_over_layer(mode: str) -> float:
    lora.initialize(adapted(1, 1024), mode=mode)  # Loads the libraries' code and thread pools.
    return peak_heap(partial(lora.initialize, adapted(LAYERS), mode=mode))[0] / (4 * SIZE**2)


if __name__ == "__main__":
    print_machine()
    torch.manual_seed(0)
    full = seconds_per_layer(partial(pissa, variant="pissa"), 1, 1)
    fast = seconds_per_layer(partial(pissa, variant="pissa_niter_4"), LAYERS, 5)
    rows = [
        ["pissa", milliseconds(full), "", "", ""],
        ["pissa_niter_4", milliseconds(fast), "", "", ""],
    ]
    for mode in ("basis", "residual", "cur"):
        own = seconds_per_layer(partial(lora.initialize, mode=mode), LAYERS, 5)
        peak = in_new_process(_peak_over_layer, mode)
        rows.append([mode, milliseconds(own), f"{full / own:.0f}", fast / own, peak])
    header = ["method", "ms a layer", "× pissa", "× pissa_niter_4", "extra memory, in layers"]
    print_table("4,096 × 4,096 layers, float32, rank 16", header, rows)
