"""Gain pivoting in a Gaussian kernel's feature space, as a pivoted Cholesky in each cell."""

import heapq
import math
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..geometry import kernel, squared_distances
from .base import Budget

# The ridge stops a pivot from being chosen for what sets it apart from its near-copies.
_RIDGE = 0.05
# A point with less than this left is a copy of a pivot, unless a tolerance asks for more.
_SPENT = 1e-6
_FINEST = 1e-12
# A cell may give this many times its share of the pivots.
_HEADROOM = 3
_LAZY_POINTS = 1 << 14


class Terms(NamedTuple):
    """For each point: the worth of covering it, a factor on its own gain, and its cost."""

    weights: Tensor
    gain_factors: Tensor
    costs: Tensor
    budget: float = math.inf


def kernel_pivots(
    points: Tensor,
    cells: list[Tensor],
    bandwidth: float,
    size: int | None,
    rtol: float | None,
    given: int,
    terms: Terms | None = None,
) -> Tensor:
    """Positions in pivot order, on the CPU. The first ``given`` points are pivots already.

    ``rtol`` bounds the error of the ID in feature space. Each cell interpolates its own
    points, which can only overstate that error.
    """
    count = len(points)
    floor = 0.0 if rtol is None else rtol**2 / 4
    terms = terms or Terms(torch.ones(count), torch.ones(count), torch.ones(count))
    budget = Budget(size and size - given, terms.budget)
    costs = terms.costs.tolist()
    likely = min(size or count, terms.budget / max(float(terms.costs.quantile(0.1)), 1e-30))
    runs: list[Iterable[_Pivot]] = []
    for cell in cells:
        run: Iterable[_Pivot] = _pivot(points, cell, bandwidth, given, terms, budget, floor)
        if count > _LAZY_POINTS:
            # A waiting run holds its cell's matrix, so in a large pool each runs ahead and ends.
            share = len(cell) if rtol else _HEADROOM * likely * len(cell) / count
            run = list(islice(run, int((cell < given).sum()) + math.ceil(share) + 4))
        runs.append(run)

    def content(position: int) -> bytes:
        return points[position].cpu().numpy().tobytes()

    chosen = list(range(given))
    left = float(count)
    taken: set[bytes] = set()
    for _, position, gain in heapq.merge(*runs):
        if position >= given:
            if not budget.rows or (rtol is not None and chosen and left <= rtol**2 * count):
                break
            # Copies may fall in two cells. One of them then stands for both.
            is_copy = rtol is not None and content(position) in taken
            if not is_copy and budget.pay(costs[position]):
                chosen.append(position)
        if rtol is not None:
            taken.add(content(position))
        left -= gain
    return torch.tensor(chosen, dtype=torch.int64)


class _Pivot(NamedTuple):
    order: float  # Ascends within a cell, whose pivots count only in order.
    position: int
    gain: float  # What it takes off the trace of the residual R = K − L Lᵀ.


def _pivot(
    points: Tensor,
    cell: Tensor,
    bandwidth: float,
    given: int,
    terms: Terms,
    budget: Budget,
    floor: float,
) -> Iterator[_Pivot]:
    """A cell's pivots, the given ones first, until R's mean diagonal is under ``floor``."""
    members = points[cell] - points[cell[0]]
    positions = cell.tolist()
    size = len(cell)
    # A tolerance may be finer than float32's rounding of the distance between two copies.
    if floor:
        members = members.cpu().double()
    matrix = kernel(squared_distances(members, members).fill_diagonal_(0), bandwidth).cpu()
    if floor:
        spent = min(_SPENT, max(floor, _FINEST))
    else:
        spent = _SPENT
    if floor:
        ridge = spent / 100
    else:
        ridge = _RIDGE
    forced = [place for place, position in enumerate(positions) if position < given]
    factor = matrix.new_empty(size, size)
    weights = terms.weights[positions].to(matrix)
    gain_factors, costs = (
        part[positions].double().numpy() for part in (terms.gain_factors, terms.costs)
    )
    # Of R, and of R W R.
    diagonal = np.ones(size)
    energies = (matrix.square() @ weights).double().numpy()
    free = np.ones(size, dtype=bool)
    order = -math.inf
    for step in range(size):
        if step >= len(forced):
            free &= costs <= budget.left
            if not free.any():
                return
        gains = gain_factors * energies.clip(0) / (diagonal + ridge)
        scores = np.where(free & (diagonal > spent), gains, free - 2.0)
        if step < len(forced):
            pivot = forced[step]
        else:
            pivot = int(scores.argmax())
        done = factor[:step]
        column = (matrix[pivot] - done[:, pivot] @ done) / math.sqrt(diagonal[pivot] + ridge)
        weighted = weights * column
        gain = float(weighted @ column)
        if not (step < len(forced)):
            order = max(order, -gain * gain_factors[pivot])
        yield _Pivot(order, positions[pivot], gain)
        image = (matrix @ weighted - (done @ weighted) @ done).numpy()
        factor[step] = column
        values = column.numpy()
        energies += values * (gain * values - 2 * image)
        diagonal = np.maximum(diagonal - values**2, 0)
        free[pivot] = False
        if step >= len(forced) - 1 and (
            diagonal.mean() < floor or (floor and diagonal.max() <= spent)
        ):
            return
