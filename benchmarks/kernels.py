"""`pivoted_cholesky` beside accelerated RPCholesky in NumPy, and beside GPyTorch.

python -m benchmarks.kernels [TABLE...]
"""

from functools import partial
from statistics import mean
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchid

from .accelerated_qr import accepted
from .timing import fastest, in_new_process, peak_heap, print_table, race, run_tables

COUNT, WIDTH, RANK, SEEDS = 50_000, 100, 400, 5


def points(kind: str) -> Tensor:
    """At a scale where the kernel's bandwidth is 1."""
    generator = torch.Generator().manual_seed(0)
    X = torch.randn(COUNT, WIDTH, dtype=torch.float64, generator=generator)
    if kind == "clusters":
        centres = 2 * X[:300] * 0.97 ** torch.arange(WIDTH)
        X = 0.2 * X + centres[(300 * torch.rand(COUNT, generator=generator) ** 3).long()]
    return X / X.square().sum(1).mean().sqrt()


def gaussian(P: Any, Q: Any) -> Any:
    """The same steps for tensors and for arrays, in place where that is possible."""
    library = torch if isinstance(P, Tensor) else np
    block = P @ Q.mT
    block -= library.einsum("...ij,...ij->...i", P, P)[..., :, None] / 2
    block -= library.linalg.vector_norm(Q, axis=-1)[..., None, :] ** 2 / 2
    return library.exp(block, out=block)


def accelerated_cholesky(X: np.ndarray, block_size: int, seed: int = 0) -> np.ndarray:
    """From its description in arXiv:2410.03969. It knows that the diagonal is 1."""
    rng, size = np.random.default_rng(seed), 0
    G, left = np.empty((RANK, len(X))), np.ones(len(X))
    while size < RANK:
        proposals = rng.choice(len(X), block_size, p=left / left.sum())
        known = G[:size, proposals]
        gram = gaussian(X[proposals], X[proposals]) - known.T @ known
        kept = accepted(gram, min(RANK - size, block_size), rng)
        rows = gaussian(X[proposals[kept]], X)
        if size:
            rows -= known[:, kept].T @ G[:size]
        inverse = np.linalg.inv(np.linalg.cholesky(gram[np.ix_(kept, kept)]))
        new = np.matmul(inverse, rows, out=G[size : size + len(kept)])
        left = (left - np.einsum("ij,ij->j", new, new)).clip(0)
        size += len(kept)
    return G.T


def ours(X: Tensor, method: str = "rbrp", seed: int = 0, kernel: Any = gaussian) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    return torchid.pivoted_cholesky(
        X, RANK, kernel=kernel, method=method, generator=generator
    ).factor


def error_of(factor: Any) -> float:
    return 1 - float(np.linalg.norm(np.asarray(factor)) ** 2) / COUNT


@torch.no_grad()
def speed() -> None:
    import gpytorch
    from linear_operator.operators import KernelLinearOperator

    theirs = gpytorch.kernels.RBFKernel().double()
    theirs.lengthscale = 1.0
    for kind in ("a Gaussian cloud", "clusters"):
        X = points(kind)
        sizes = (64, 128, 256, 512)
        peer = fastest([partial(accelerated_cholesky, X.numpy(), size) for size in sizes], rounds=2)
        calls = {
            "torchid rbrp": partial(ours, X, "rbrp"),
            "torchid arp": partial(ours, X, "arp"),
            "torchid rbrp, on GPyTorch's kernel": partial(ours, X, "rbrp", kernel=theirs),
            f"accelerated RPCholesky, blocks of {peer.args[1]}": peer,
        }
        timings = race(*calls.values(), rounds=5)
        rows = []
        for (name, call), timing in zip(calls.items(), timings, strict=True):
            error = mean(error_of(call(seed=seed)) for seed in range(SEEDS))
            rows.append([name, timing, timing.over(timings[0]), f"{error:.5f}"])
        # On its own lazy kernel, GPyTorch would first form all 20 GB of the matrix.
        lazy = KernelLinearOperator(X, X, gaussian)
        greedy = partial(gpytorch.pivoted_cholesky, lazy, RANK, error_tol=1e-12)
        own, timing = race(calls["torchid rbrp"], greedy, rounds=1)
        rows.append(["GPyTorch", timing, timing.over(own), f"{error_of(timing.result):.5f}"])
        print_table(kind, ["method", "ms", "over RBRP", "trace error"], rows)


def _peak() -> float:
    X = points("clusters")
    ours(X[:1000])  # Loads the libraries' code and thread pools.
    return peak_heap(partial(ours, X))[0] / (COUNT * RANK * X.itemsize)


def cost() -> None:
    counts = []

    def counted(P: Tensor, Q: Tensor) -> Tensor:
        counts.append((block := gaussian(P, Q)).numel())
        return block

    ours(points("clusters"), kernel=counted)
    header = ["entries over points × rank", "peak heap over the factor"]
    print_table("Cost", header, [[sum(counts) / (COUNT * RANK), in_new_process(_peak)]])


if __name__ == "__main__":
    run_tables(speed, cost)
