"""What extraction costs: one layer's factorisation, and the peak memory.

python -m benchmarks.extraction_cost [TABLE...]
"""

import warnings
from functools import partial
from typing import Any

import torch
import transformers
from torch import Tensor

from torchid import lora
from torchid.lora._extraction.directions import leading_directions
from torchid.lora._layers.matrices import Dense

from .allocations import Allocations
from .extraction import chats, on_chats
from .timing import print_table, race, run_tables

RANK, SHAPE = 32, (4096, 14336)
# The hidden width, key width and feed-forward width.
LLAMA_2 = {"7B": (4096, 4096, 11008), "70B": (8192, 1024, 28672)}


def with_spectrum(power: float) -> tuple[Tensor, Tensor]:
    """The j-th singular value is j to the minus ``power``."""
    torch.manual_seed(0)
    values = torch.arange(1.0, SHAPE[0] + 1) ** -power
    # Cosines of distinct frequencies are orthonormal, and far cheaper than a QR of this size.
    bases = []
    for size in SHAPE:
        grid = torch.outer(
            torch.randperm(size)[: SHAPE[0]].double() + 0.5, torch.arange(size) + 0.5
        )
        signs = torch.randn(size).sign()
        bases.append((grid.mul_(torch.pi / size).cos_().float() * signs).mul_((2 / size) ** 0.5))
    return (bases[0].T * values) @ bases[1], values


def factorisation() -> None:
    rows = []
    for power in (0.25, 0.5, 1.0):
        D, values = with_spectrum(power)
        if not rows:  # Its time does not depend on the spectrum.
            (full,) = race(lambda D=D: torch.linalg.svd(D.T, full_matrices=False).S, rounds=1)
            torch.testing.assert_close(full.result[:RANK], values[:RANK], rtol=1e-3, atol=0)

        def excess(U: Tensor, D: Tensor = D, values: Tensor = values) -> float:
            left = values.double().square().sum() - (U[:, :RANK].T @ D).double().square().sum()
            return 100 * float((left / values[RANK:].double().square().sum()).sqrt() - 1)

        settings = [(q, n) for n in (1, 2, 3) for q in (36, 40, 48, 64, 96)]
        peers = [partial(torch.svd_lowrank, D, q=q, niter=n) for q, n in settings]
        own = partial(leading_directions, Dense(D), RANK)
        error, errors = excess(own().U), [excess(peer()[0]) for peer in peers]
        as_good = [number for number, each in enumerate(errors) if each <= error]
        laps = race(*(peers[number] for number in as_good), rounds=1)
        best = min(zip(laps, as_good, strict=True), key=lambda each: each[0].seconds)[1]
        ours, peer = race(own, peers[best], rounds=5)
        cells = [
            power,
            ours,
            error,
            full.seconds / ours.seconds,
            settings[best],
            peer,
            errors[best],
        ]
        rows.append([*cells, peer.over(ours)])
    header = ["decay", "ours, ms", "% above the SVD's error", "the SVD's time over ours"]
    header += ["svd_lowrank's q, niter", "ms", "% above", "its time over ours"]
    print_table(
        f"{SHAPE[0]:,} × {SHAPE[1]:,} at rank {RANK}; the SVD takes {full} ms", header, rows
    )


def block_size(hidden: int, keys: int, wide: int) -> int:
    return 2 * hidden * (hidden + keys) + 3 * hidden * wide


def counted(hidden: int, keys: int, wide: int, itemsize: int, tokens: int) -> int:
    """The reference's block, both models' hidden states, and the widest layer's float32 sums."""
    sums = max(wide**2 + 2 * hidden * wide, hidden**2 + 3 * hidden * wide)
    return itemsize * (block_size(hidden, keys, wide) + 2 * tokens * hidden) + 4 * sums


def memory() -> None:
    """In tensors' bytes. The adapter and the weights that it carries are the result, and apart."""

    def measured(size: str) -> list[Any]:
        name = f"HuggingFaceTB/SmolLM2-{size}"
        model = on_chats("", name, f"{name}-Instruct", 8).fresh()
        rows, config = chats("nl2bash", "train", 7), model.config
        with Allocations() as allocations:
            report = lora.extract(model, f"{name}-Instruct", data=rows, progress=False)
        held = {p for p in model.parameters() if p.requires_grad}
        result, tokens = sum(p.nbytes for p in held), sum(len(row["input_ids"]) for row in rows)
        keys = config.head_dim * config.num_key_value_heads
        assert report.divergence_after < report.divergence_before
        shape = config.hidden_size, keys, config.intermediate_size
        return row(f"{size}, measured", shape, 4, tokens, allocations.peak - result)

    def row(name: str, shape: tuple[int, ...], itemsize: int, tokens: int, peak: int) -> list[Any]:
        allowed = itemsize * (2 * block_size(*shape) + 2 * tokens * shape[0])
        return [name, tokens, f"{peak / 1e6:,.0f}", f"{allowed / 1e6:,.0f}", peak / allowed]

    rows = [measured("135M"), measured("360M")]
    for name, shape in LLAMA_2.items():
        tokens = 128 * 512
        rows.append(row(f"{name}, counted", shape, 2, tokens, counted(*shape, 2, tokens)))
    header = ["model", "tokens", "peak, MB", "two blocks and the hidden states, MB", "ratio"]
    print_table("Memory beyond the base model and the adapter", header, rows)


if __name__ == "__main__":
    transformers.logging.disable_progress_bar()
    warnings.simplefilter("ignore")
    run_tables(factorisation, memory)
