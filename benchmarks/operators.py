"""What ``vmap`` costs, and what a simulated accelerator would exchange with the host.

python -m benchmarks.operators [TABLE...]
"""

from functools import partial
from typing import Any

import torch

import torchid
from tests.devices.simulated import DEVICE, Simulation

from .timing import print_table, race, run_tables


def mapped() -> None:
    def row(shape: tuple[int, ...], rank: int) -> list[Any]:
        X, call = torch.randn(shape), partial(torchid.interpolative, rank=rank)
        ours, batched = race(partial(torch.vmap(call, randomness="different"), X), partial(call, X))
        return [" × ".join(map(str, shape)), rank, ours, batched, ours.over(batched)]

    rows = [row((512, 128, 64), 16), row((16, 1000, 128), 32)]
    print_table("vmap", ["batch", "rank", "vmap, ms", "batched, ms", "ratio"], rows)


def traffic() -> None:
    def simulated(call: Any, X: torch.Tensor, rank: int, **options: Any) -> Simulation:
        with Simulation() as simulation:
            placed = X.to(DEVICE)
            simulation.synchronisations = 0
            call(placed, rank, **options)
        return simulation

    X, calls = torch.randn(600, 500), (torchid.pivoted_qr, torchid.interpolative)
    rows = [[k, *(simulated(f, X, k).synchronisations for f in calls)] for k in (25, 100, 200, 400)]
    print_table(
        "Reads and copies, both ways, on 600 × 500", ["rank", "pivoted_qr", "interpolative"], rows
    )
    X, calls = (
        torch.randn(64, 197, 96),
        (torchid.skeleton_indices, torchid.interpolative, torchid.draw_skeleton),
    )
    print_table(
        "The same on 64 × 197 × 96, at rank 32",
        [call.__name__ for call in calls],
        [[simulated(call, X, 32).synchronisations for call in calls]],
    )
    X = torch.randn(64, 512, 144)
    copied = (simulated(calls[1], X, k, method="gain").bytes_to_host / 1e6 for k in (16, 64))
    print_table(
        "MB that gain copies to the host",
        ["input", "rank 16", "rank 64"],
        [[X.nbytes / 1e6, *copied]],
    )


if __name__ == "__main__":
    run_tables(mapped, traffic)
