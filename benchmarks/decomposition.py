"""The decomposition's speed, accuracy and memory, against its peers. Prints Markdown tables."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torchid

from . import matrices
from .floor import backward_products, forward_products, together
from .matrices import available
from .peers import (
    PEERS,
    best_accelerated,
    best_call,
    decompose,
    error_of,
    layouts,
    peer_error,
    peers_for,
    true_error,
)
from .timing import Timing, fastest, in_new_process, peak_heap, print_machine, print_table, race

# A small rank, a large rank and a tolerance for each matrix.
CASES: dict[str, tuple[int, int, float]] = {
    "GMM": (20, 200, 0.05),
    "MNIST": (20, 300, 0.2),
    "CIFAR-10": (20, 300, 0.15),
    "Gaussian-exp": (20, 140, 1e-3),
    "SNN": (20, 300, 0.02),
    "Helmholtz": (20, 300, 1e-4),
}
# A peer counts as reaching our error if it comes this close: seeds differ by about as much.
SAME_ERROR = 1.05


def large_gmm(device: str, rows: int = 100_000) -> Tensor:
    return matrices.gmm(rows, 1000, dtype=torch.float32).to(device)


def widest(X: Tensor, device: str) -> Tensor:
    """MPS has no double precision."""
    narrow = torch.complex64 if X.is_complex() else torch.float32
    return (X.to(narrow) if device == "mps" else X).to(device)


def floor(device: str, plot: Path) -> None:
    X = large_gmm(device)

    def row(rank: int) -> list[Any]:
        ours, *products = race(partial(decompose, X, rank), *forward_products(X, rank), rounds=15)
        least = together(products)
        return [rank, ours, least, ours.over(least), error_of(X, ours.result)]

    header = ["rank", "RBRP, ms", "floor, ms", "ratio", "error"]
    print_table("GMM 100,000 × 1,000, float32", header, map(row, (52, 220, 472)))


def peers(device: str, plot: Path) -> None:
    panels = {}
    for dtype in (torch.float32,) if device == "mps" else (torch.float64, torch.float32):
        X = matrices.gmm(20_000, 1000).to(dtype)
        placed = X.to(device)
        calls = {
            f"torchid {m}": partial(decompose, placed, 220, m) for m in ("rbrp", "arp", "gain")
        }
        calls["accelerated random pivoting"] = accelerated = best_accelerated(X, 220)
        calls |= {name: best_call(peer, X, 220) for name, peer in peers_for(X).items()}
        calls["torch.svd_lowrank (not an ID)"] = partial(torch.svd_lowrank, placed, 220)
        timings = dict(zip(calls, race(*calls.values(), rounds=5), strict=True))
        runs = {name: (timing, error_of(X, timing.result)) for name, timing in timings.items()}
        title = f"GMM 20,000 × 1,000, rank 220, {str(dtype).removeprefix('torch.')}"
        rows = [[name, t, t.over(timings["torchid rbrp"]), e] for name, (t, e) in runs.items()]
        print_table(title, ["method", "ms", "over RBRP", "error"], rows)
        print(f"The accelerated peer's block size is {accelerated.args[2]}.")
        panels[title] = runs
    plot_runs(panels, plot)


def plot_runs(panels: dict[str, dict[str, tuple[Timing, float]]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.8), layout="constrained", dpi=110)
    names = list(next(iter(panels.values())))
    grid = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, (title, runs) in zip(grid, panels.items(), strict=True):
        for name, (timing, error) in runs.items():
            place = names.index(name)
            style = {"marker": "***XosD^vP"[place], "s": 220 if "torchid" in name else 60}
            axes.scatter(timing.seconds, error, color=f"C{place}", label=name, **style)
        axes.set(title=title, xscale="log", xlabel="seconds")
        axes.grid(alpha=0.3, which="both")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    grid[0].set_ylabel("true relative error")
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside right center")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)


def _paper_row(X: Tensor, stop: int | float, device: str) -> list[Any]:
    calls = [best_call(peer, X, stop) for peer in PEERS.values()]
    ours = partial(decompose, widest(X, device), stop)
    # One round finds the rival, who then gets a full race.
    trials = race(ours, *calls, rounds=1)
    error, *errors = (error_of(X, trial.result) for trial in trials)
    bar = stop if isinstance(stop, float) else SAME_ERROR * error
    able = [place for place in range(len(calls)) if errors[place] <= bar]
    if not able:
        return [trials[0], f"{error:.2g}", "none", "", ""]
    best = min(able, key=lambda place: trials[1 + place].seconds)
    own, rival = race(ours, calls[best], rounds=5)
    ranks = own.result.rank, len(rival.result[1])
    cells = [
        f"{value:.2g}" + f" (k={rank})" * isinstance(stop, float)
        for value, rank in zip((error, errors[best]), ranks, strict=True)
    ]
    return [own, cells[0], list(PEERS)[best], cells[1], rival.over(own)]


def paper(device: str, plot: Path) -> None:
    rows = (
        [name, stop, *_paper_row(X, stop, device)]
        for name, X in available(matrices.PAPER_MATRICES)
        for stop in CASES[name]
    )
    header = ["matrix", "rank or rtol", "RBRP, ms", "error", "fastest peer", "its error", "lead"]
    print_table("The paper's matrices", header, rows)


def batch(device: str, plot: Path) -> None:
    X = torch.randn(512, 128, 64, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    X *= 0.9 ** torch.arange(64)

    def looped(peer: Callable, arrays: tuple) -> list:
        return [peer(A, 16) for A in arrays]

    both = list(zip(*map(layouts, X), strict=True))
    loops = [fastest([partial(looped, p, arrays) for arrays in both]) for p in PEERS.values()]
    ours, *others = race(partial(decompose, widest(X, device), 16), *loops, rounds=15)
    errors = list(map(true_error, X, ours.result.interpolation, ours.result.skeleton))
    rows = [["torchid rbrp", ours, 1, f"{sum(errors) / len(X):.4f}"]]
    for name, timing in zip(PEERS, others, strict=True):
        error = sum(map(peer_error, X, timing.result)) / len(X)
        rows.append([name, timing, timing.over(ours), f"{error:.4f}"])
    header = ["method", "ms", "over RBRP", "mean error"]
    print_table("512 matrices of 128 × 64, rank 16, float64", header, rows)


def squared_error(X: Tensor, rank: int, method: str, seeds: int = 3) -> float:
    results = (decompose(X, rank, method, seed) for seed in range(seeds))
    return sum(true_error(X, r.interpolation, r.skeleton) ** 2 for r in results) / seeds


def gain(device: str, plot: Path) -> None:
    from .pools import banking77

    def against_peers() -> Iterator[list[Any]]:
        sets = {"MNIST": matrices.mnist, "Banking77": lambda: banking77().pool.double()}
        for name, X in available(sets):
            errors = {n: peer_error(X, peer(X.numpy().T, 100)) ** 2 for n, peer in PEERS.items()}
            best = min(errors, key=errors.__getitem__)
            ours = squared_error(widest(X, device), 100, "gain")
            yield [name, ours, best, errors[best], f"{1 - ours / errors[best]:.1%}"]

    def against_cpqr() -> Iterator[list[Any]]:
        for name, X in available(matrices.PAPER_MATRICES):
            X = widest(X, device)
            ranks = (CASES[name][0], 100, CASES[name][1])
            yield [name, *(
                f"{squared_error(X, k, 'gain') / squared_error(X, k, 'cpqr', 1):.3f} (k={k})"
                for k in ranks
            )]  # fmt: skip

    header = ["matrix", "gain", "best peer", "its squared error", "gain is lower by"]
    print_table("Squared error at rank 100", header, against_peers())
    header = ["matrix", "small rank", "rank 100", "large rank"]
    print_table("gain's squared error over CPQR's", header, against_cpqr())


def _peak_over_weights(function: Callable[..., Any]) -> float:
    X = large_gmm("cpu")
    function(X[:300], 220)  # Loads the libraries' code and thread pools.
    return peak_heap(partial(function, X, 220))[0] / (len(X) * 220 * X.itemsize)


def scaling(device: str, plot: Path) -> None:
    X, small = large_gmm(device), large_gmm(device, 10_000)
    calls = [(X, "rbrp"), (X, "gain"), (small, "rbrp")]
    rbrp, by_gain, tenth = race(*(partial(decompose, M, 220, m) for M, m in calls))
    leaf = X.detach().requires_grad_()
    result = decompose(leaf, 220)
    upstream = torch.randn_like(result.interpolation)
    gradient = partial(torch.autograd.grad, inputs=leaf, retain_graph=True)
    forward, of_weights, of_error, *products = race(
        partial(decompose, leaf, 220),
        partial(gradient, result.interpolation, grad_outputs=upstream),
        partial(gradient, result.error),
        *backward_products(X, 220),
    )
    rows = [
        ["time of gain over RBRP", by_gain.over(rbrp)],
        ["time over that of 10,000 rows", rbrp.over(tenth)],
        ["backward of the interpolation matrix over forward", of_weights.over(forward)],
        ["the same over its own three products", of_weights.over(together(products))],
        ["backward of the error over forward", of_error.over(forward)],
    ]
    if device == "cpu":
        for function in (torchid.interpolative, torchid.skeleton_indices):
            peak = in_new_process(_peak_over_weights, function)
            rows.append([f"peak memory of `{function.__name__}` over one n × k array", peak])
    print_table("GMM 100,000 × 1,000, float32, rank 220", ["measure", "ratio"], rows)


TABLES = {table.__name__: table for table in (floor, peers, paper, batch, gain, scaling)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--device", default="cpu", help="for torchid; the peers use the CPU")
    parser.add_argument("--plot", type=Path, default=Path("outputs/time-against-error.png"))
    options = parser.parse_args()
    print_machine()
    for table in options.tables:
        TABLES[table](options.device, options.plot)
