"""The floor: the time of an ID's two unavoidable products, each by its fastest route."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchid._numerics.memory import allocate
from torchid._numerics.products import inner_products

from .timing import best_time


def _routes(rows: Tensor, basis: Tensor) -> list[Callable[[], object]]:
    def in_chunks() -> Tensor:
        result = allocate((len(rows), len(basis)), rows.dtype, rows.device)
        for chunk, target in zip(rows.split(8192), result.split(8192), strict=True):
            target.copy_(inner_products(chunk[None], basis[None])[0])
        return result

    routes = [
        lambda: rows @ basis.T,
        lambda: basis @ rows.T,
        lambda: inner_products(rows[None], basis[None]),
        in_chunks,
    ]
    if rows.is_cpu:
        routes += [lambda: rows.numpy() @ basis.numpy().T, lambda: basis.numpy() @ rows.numpy().T]
    return routes


def floor_products(X: Tensor, rank: int) -> Callable[[], object]:
    """A call that computes (n × d)(d × k) and (n × k)(k × k)."""
    fastest = []
    for rows in (X, X[:, :rank].contiguous()):
        basis = torch.randn(rank, rows.shape[1], dtype=X.dtype, device=X.device)
        fastest.append(min(_routes(rows, basis), key=lambda route: best_time(route, 0.8, 3)[0]))
    return lambda: [route() for route in fastest]
