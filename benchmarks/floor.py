"""The floor: the time of the unavoidable products, each by its fastest route."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchid._numerics.memory import allocate
from torchid._numerics.products import inner_products, inner_products_with

from .timing import Timing, fastest

Call = Callable[[], object]


def _fastest_product(rows: Tensor, basis: Tensor, in_place: bool = False) -> Call:
    """``rows @ basis.T``. With ``in_place`` the result may reuse memory, as torchid's does."""
    shape = (len(rows), len(basis))
    spare = rows.new_zeros(shape) if in_place else None

    def target() -> Tensor:
        return allocate(shape, rows.dtype, rows.device) if spare is None else spare

    def in_chunks(size: int) -> None:
        product = inner_products_with(basis[None], len(rows))
        for chunk, part in zip(rows.split(size), target().split(size), strict=True):
            part.copy_(product(chunk[None])[0])

    routes = [
        lambda: torch.mm(rows, basis.T, out=target()),
        lambda: torch.mm(basis, rows.T, out=target().view(shape[::-1])),
        lambda: inner_products(rows[None], basis[None]),
    ]
    if len(rows) > 8192:
        routes += [lambda: in_chunks(2048), lambda: in_chunks(8192)]
    if rows.is_cpu:
        routes.append(lambda: np.matmul(rows.numpy(), basis.numpy().T, out=target().numpy()))
    return fastest(routes)


def forward_products(X: Tensor, rank: int) -> list[Call]:
    """(n × d)(d × k) and (n × k)(k × k)."""
    basis, factor = X[:rank].clone(), X[:, :rank].contiguous()
    return [_fastest_product(X, basis), _fastest_product(factor, factor[:rank], in_place=True)]


def backward_products(X: Tensor, rank: int) -> list[Call]:
    """For the gradient G of W: Gᵀ W, Gᵀ X, and G times the skeleton's pseudoinverse."""
    G = X[:, :rank].contiguous()
    pairs = [(G.T, G.clone().T), (G.T, X.T), (G, X[:rank].T.contiguous())]
    return [_fastest_product(*pair) for pair in pairs]


def together(timings: list[Timing]) -> Timing:
    """Each product is timed alone, or one library's spinning threads would slow the other's."""
    return Timing([sum(laps) for laps in zip(*(t.laps for t in timings), strict=True)], None)
