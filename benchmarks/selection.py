"""Data selection: accuracy and speed against its peers, scaling, and gradient embeddings."""

import argparse
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from statistics import mean
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchid.data_selection import select

from . import pools
from .matrices import available
from .timing import median_times, print_machine, print_table, spread

SEEDS = range(5)
POOLS = {"Banking77": pools.banking77, "MNIST": pools.mnist, "CIFAR-10": pools.cifar10}
SIZES = {"Banking77": (100, 300, 1000), "MNIST": (100, 300, 1000), "CIFAR-10": (20, 50, 150)}


def ours(X: Tensor, size: int, seed: int, method: str = "kernel") -> Sequence[int]:
    return select(X, size, method=method, generator=torch.Generator().manual_seed(seed))


def facility_location(X: Tensor, size: int, seed: int, metric: str = "euclidean") -> Sequence[int]:
    from apricot import FacilityLocationSelection

    return FacilityLocationSelection(size, metric=metric, optimizer="lazy").fit(X.numpy()).ranking


def k_means(X: Tensor, size: int, seed: int) -> Sequence[int]:
    """The row nearest to each centre, among its own cluster's, so that all are distinct."""
    from sklearn.cluster import KMeans

    model = KMeans(size, random_state=seed).fit(X.numpy())
    distances = model.transform(X.numpy())
    distances[model.labels_[:, None] != np.arange(size)] = np.inf
    return distances.argmin(0)


METHODS: dict[str, Callable[[Tensor, int, int], Sequence[int]]] = {
    "select": ours,
    "apricot": facility_location,
    "k-means": k_means,
    "RBRP": partial(ours, method="rbrp"),
    "random": partial(ours, method="uniform"),
}


def probe(data: pools.Pool, rows: Sequence[int], weights: Tensor | None = None) -> float:
    from sklearn.linear_model import LogisticRegression

    chosen = [int(row) for row in rows]
    model = LogisticRegression(C=100, max_iter=1000).fit(data.pool[chosen], data.labels[chosen])
    return 100 * model.score(data.test, data.test_labels, weights)


def accuracy() -> None:
    def rows() -> Iterator[list[Any]]:
        means = []
        for name, data in available(POOLS):
            by_size = []
            for size in SIZES[name]:
                scores = [
                    # Facility location is deterministic.
                    [
                        probe(data, choose(data.pool, size, s))
                        for s in ([0] if m == "apricot" else SEEDS)
                    ]
                    for m, choose in METHODS.items()
                ]
                by_size.append(list(map(mean, scores)))
                yield [name, size, *map(spread, scores)]
            means.append(list(map(mean, zip(*by_size, strict=True))))
            yield [name, "mean", *(f"**{value:.1f}**" for value in means[-1])]
        yield ["all", "mean", *(f"**{mean(column):.2f}**" for column in zip(*means, strict=True))]

    print_table("Probe accuracy, %", ["pool", "size", *METHODS], rows())


def clustered(count: int, width: int = 384) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    centres = torch.randn(2000, width, generator=generator)
    X = torch.randn(count, width, generator=generator)
    for chunk in X.split(10_000):
        chunk += centres[torch.randint(len(centres), (len(chunk),), generator=generator)]
    return X


def speed() -> None:
    def rows() -> Iterator[list[Any]]:
        for _, data in available({"Banking77": pools.banking77}):
            calls = [ours, facility_location, partial(facility_location, metric="cosine")]
            own, *peers = median_times(*(partial(f, data.pool, 1000, 0) for f in calls), rounds=3)
            yield ["1,000 of Banking77, seconds", own]
            yield ["apricot's time over that, at its faster metric", min(peers) / own]

    print_table("Cost of select", ["measure", "value"], rows())


TABLES = {table.__name__: table for table in (accuracy, speed)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    options = parser.parse_args()
    METHODS = {name: METHODS[name] for name in options.methods}
    print_machine()
    for table in options.tables:
        TABLES[table]()
