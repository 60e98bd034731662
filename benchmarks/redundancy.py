"""Selection from redundant pools against uniform candidates, and deduplication against semhash.

    python -m benchmarks.redundancy [TABLE...]

The release is taken from this repository's history, so this needs a git checkout.
"""

import importlib
import io
import subprocess
import sys
import tarfile
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchid import data_selection

from . import pools
from .matrices import available
from .results import OUTPUTS
from .selection import clustered, probe
from .timing import in_new_process, median_times, peak_heap, print_table, run_tables, spread

RELEASE, SIZE, SEEDS = "3d840c4", 300, range(3)
POOLS = {"Banking77": pools.banking77, "MNIST": pools.mnist}
JUNK = -1


@cache
def selector(name: str) -> Callable[..., Any]:
    if name == "select":
        return data_selection.select
    if not (OUTPUTS / "torchid_release").exists():
        archive = subprocess.check_output(["git", "archive", f"{RELEASE}:torchid"])
        tarfile.open(fileobj=io.BytesIO(archive)).extractall(OUTPUTS / "torchid_release")  # noqa: SIM115
    sys.path.append(str(OUTPUTS))
    return importlib.import_module("torchid_release.data_selection").select


def noisy_copies(data: pools.Pool, rows: Tensor, length: float = 0.1) -> pools.Pool:
    noise = normalize(torch.randn(len(rows), data.pool.shape[1])).mul_(length)
    return data._replace(pool=normalize(noise.add_(data.pool[rows])), labels=data.labels[rows])


def near_copies(data: pools.Pool) -> pools.Pool:
    """Every row once, and noisy copies of 20 of them: 30 times as many rows in all."""
    count = len(data.pool)
    copies = noisy_copies(data, torch.randperm(count)[:20][torch.randint(20, (29 * count,))])
    order = torch.randperm(30 * count)
    rows, labels = (torch.cat(parts)[order] for parts in zip(data[:2], copies[:2], strict=True))
    return data._replace(pool=rows, labels=labels)


def long_tail(data: pools.Pool) -> tuple[pools.Pool, Tensor]:
    """The class of rank r has a share of r⁻², and at least 20 rows. Returns the shares too."""
    classes = int(data.labels.max()) + 1
    shares = (1.0 + torch.randperm(classes)) ** -2
    shares /= shares.sum()
    members = [(data.labels == label).nonzero()[:, 0] for label in range(classes)]
    counts = (200_000 * shares).long().clamp_min(20).tolist()
    rows = torch.cat([m[torch.randint(len(m), (n,))] for m, n in zip(members, counts, strict=True)])
    return noisy_copies(data, rows[torch.randperm(len(rows))]), shares


def with_junk(data: pools.Pool) -> pools.Pool:
    data = noisy_copies(data, torch.randint(len(data.pool), (100_000,)))
    junk = torch.randperm(100_000)[:2000]
    data.pool[junk], data.labels[junk] = normalize(torch.randn_like(data.pool[junk])), JUNK
    return data


def measures(data: pools.Pool, name: str, seed: int) -> dict[str, float]:
    def choose(pool: pools.Pool) -> Tensor:
        return selector(name)(
            pool.pool, SIZE, generator=torch.Generator().manual_seed(seed)
        ).indices

    torch.manual_seed(seed)
    copies, (tail, shares), junk = near_copies(data), long_tail(data), with_junk(data)
    from_tail, test_weights = choose(tail), (shares / data.test_labels.bincount())[data.test_labels]
    return {
        "clean": probe(data, choose(data)),
        "near copies": probe(copies, choose(copies)),
        "long tail, balanced test": probe(tail, from_tail),
        "long tail, test like the pool": probe(tail, from_tail, test_weights),
        "junk in the subset": 100 * float((junk.labels[choose(junk)] == JUNK).float().mean()),
    }


def accuracy() -> None:
    def rows() -> Iterator[list[Any]]:
        for pool, data in available(POOLS):
            for name in ("select", "release"):
                found = [measures(data, name, seed) for seed in SEEDS]
                yield [pool, name, *(spread([each[key] for each in found]) for key in found[0])]

    header = ["clean", "near copies", "long tail", "long tail, test like the pool", "junk chosen"]
    print_table(f"Probe accuracy from {SIZE} rows, %", ["pool", "selector", *header], rows())


def _peak_megabytes(name: str) -> float:
    return peak_heap(partial(selector(name), clustered(1_000_000), 1000))[0] / 1e6


def speed() -> None:
    rows, names = clustered(1_000_000), ("select", "release")
    copies = rows[:20][torch.randint(20, (len(rows),))].add_(rows, alpha=0.1)
    copies[::20] = rows[::20]
    cases = {"10⁴": rows[:10_000], "10⁵": rows[:100_000], "10⁶": rows, "10⁶, 95% copies": copies}
    table = [
        [
            f"{case}, seconds",
            *median_times(*(partial(selector(n), X, 1000) for n in names), rounds=1),
        ]
        for case, X in cases.items()
    ]
    del rows, copies, cases
    table.append(["10⁶, peak heap, MB", *(in_new_process(_peak_megabytes, n) for n in names)])
    print_table("1,000 rows of width 384", ["pool", *names], table)


def by_semhash(rows: Tensor, threshold: float) -> list[int]:
    from semhash import SemHash

    names, vectors = [str(row) for row in range(len(rows))], rows.numpy()

    class Lookup:
        def encode(self, texts: list[str], **_: Any) -> Any:
            return vectors[list(map(int, texts))]

    result = SemHash.from_embeddings(vectors, names, Lookup()).self_deduplicate(threshold=threshold)
    return list(map(int, result.selected))


def deduplication(threshold: float = 0.9) -> None:
    """Blends of two Banking77 queries; a quarter are noisy copies, at cosines from 0.87 to 1."""
    torch.manual_seed(0)
    queries = pools.banking77().pool
    rows = normalize(queries[torch.randint(len(queries), (2, 150_000))].sum(0))
    noise = normalize(torch.randn(50_000, 384)) * torch.rand(50_000, 1) * 0.57
    rows = torch.cat([rows, normalize(rows[:50_000] + noise)])[torch.randperm(200_000)]
    contenders = {
        "deduplicate": lambda: data_selection.deduplicate(rows, threshold=threshold).indices,
        "semhash": lambda: torch.tensor(by_semhash(rows, threshold)),
        "exact=True": lambda: (
            data_selection.deduplicate(rows, threshold=threshold, exact=True).indices
        ),
    }
    found = {}
    for name, run in contenders.items():
        start = time.perf_counter()
        dropped = torch.ones(len(rows), dtype=torch.bool).index_fill_(0, run(), False)
        found[name] = time.perf_counter() - start, dropped
    exact = found["exact=True"][1]
    table = [
        [name, seconds, f"{int(dropped.sum()):,}", f"{100 * dropped[exact].float().mean():.2f}"]
        for name, (seconds, dropped) in found.items()
    ]
    header = ["search", "seconds", "rows dropped", "of the exact search's, %"]
    print_table(f"200,000 × 384 at a cosine of {threshold}", header, table)


if __name__ == "__main__":
    run_tables(accuracy, speed, deduplication)
