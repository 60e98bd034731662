"""Gain pivoting in a Gaussian kernel's feature space, as a pivoted Cholesky in each cell."""

import math

import numpy as np
import torch
from torch import Tensor

from ._geometry import squared_distances

# The ridge stops a pivot from being chosen for what sets it apart from its near-copies.
_RIDGE = 0.05
_NO_RIDGE = 1e-6
# A cell may give this many times its share of the pivots.
_HEADROOM = 3


def kernel(squared: Tensor, typical: float) -> Tensor:
    return torch.exp(squared * (-2 / typical))


def kernel_pivots(
    points: Tensor,
    cells: list[Tensor],
    typical: float,
    size: int | None,
    rtol: float | None,
    given: int,
) -> Tensor:
    """Positions in pivot order, on the CPU. The first ``given`` points are pivots already.

    ``rtol`` bounds the error of the ID in feature space. Each cell interpolates its own
    points, which can only overstate that error.
    """
    count = len(points)
    ridge = _RIDGE if rtol is None else _NO_RIDGE
    pivots, priorities, drops = [], [], []
    for cell in cells:
        members = points[cell] - points[cell[0]]
        matrix = kernel(squared_distances(members, members).fill_diagonal_(0), typical)
        cell = cell.cpu()
        forced = (cell < given).nonzero()[:, 0].tolist()
        steps = len(cell)
        if size is not None and rtol is None:
            steps = min(steps, len(forced) + math.ceil(_HEADROOM * size * len(cell) / count) + 4)
        floor = 0.0 if rtol is None else len(cell) * rtol**2 / 4
        order, gains = _pivot(matrix.cpu().double(), steps, forced, ridge, floor)
        pivots.append(cell[order])
        drops.append(gains)
        # A cell's pivots count only in order, so none may outrank an earlier one.
        priority = gains.masked_fill(cell[order] < given, torch.inf)
        priorities.append(priority.cummin(0).values)
    order = torch.cat(priorities).argsort(descending=True, stable=True)
    if rtol is not None:
        left = count - torch.cat(drops)[order].cumsum(0)
        order = order[: max(given, int((left > rtol**2 * count).sum()) + 1)]
    return torch.cat([torch.arange(given), torch.cat(pivots)[order[given:size]]])


def _pivot(
    matrix: Tensor, steps: int, forced: list[int], ridge: float, floor: float
) -> tuple[Tensor, Tensor]:
    """Pivots, and what each took off the trace of the residual R = K − L Lᵀ."""
    size = len(matrix)
    factor = matrix.new_zeros(steps, size)
    diagonal, energies = np.ones(size), matrix.square().sum(1).numpy()  # of R, and of R²
    free = np.ones(size, dtype=bool)
    order, gains = [], []
    for step in range(steps):
        scores = np.where(free & (diagonal > _NO_RIDGE), energies / (diagonal + ridge), free - 2.0)
        pivot = forced[step] if step < len(forced) else int(scores.argmax())
        done = factor[:step]
        column = (matrix[pivot] - done[:, pivot] @ done) / math.sqrt(diagonal[pivot] + ridge)
        image = (matrix @ column - (done @ column) @ done).numpy()
        factor[step], values, gain = column, column.numpy(), float(column @ column)
        energies += values * (gain * values - 2 * image)
        diagonal = np.maximum(diagonal - values**2, 0)
        free[pivot] = False
        order.append(pivot)
        gains.append(gain)
        if step >= len(forced) - 1 and diagonal.sum() < floor:
            break
    return torch.tensor(order), torch.tensor(gains, dtype=torch.float64)
