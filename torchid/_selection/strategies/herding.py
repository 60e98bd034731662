"""Rows in the pool's own proportions, by kernel herding (Chen, Welling, Smola 2010).

A cover takes the middle of each kind of row, and as many of a rare kind as of a common one. Those
rows are short and easy, and a model that trains on them does no better than on random ones.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..geometry import kernel, median_squared_distance, split_into_cells, squared_distances
from ..pool import Pool
from .base import Budget, SubsetRequest
from .candidate_sampling import SubsetCandidates
from .cover import Cover

# The bandwidth is a share of a cover's.
_CELL = 2048
_BANDWIDTH = 0.5


@dataclass(frozen=True)
class Herding(Cover):
    """Scores and tolerances have no meaning for proportions, so with those it covers."""

    prefers_seen = False

    def among(self, found: SubsetCandidates, pool: Pool, request: SubsetRequest) -> Tensor:
        constraints = request.constraints
        given = len(request.given)
        if request.rtol is not None or constraints.scores is not None:
            return super().among(found, pool, request)
        assert found.shares is not None
        assert found.isolated is not None
        points = found.points
        turns = torch.empty(len(found.points), dtype=torch.float64)
        bandwidth = _BANDWIDTH * median_squared_distance(points)
        for cell in split_into_cells(points, _CELL, pool.generator):
            cell, members = cell.cpu(), points[cell] - points[cell[0]]
            matrix = kernel(squared_distances(members, members), bandwidth).cpu()
            order = _herd(matrix, found.shares[cell], cell < given, found.isolated[cell])
            # Cells take turns in proportion to their rows.
            turns[cell[order]] = (torch.arange(len(cell)) + 0.5).double() / found.shares[cell].sum()
        turns[found.isolated] += turns.max()
        order = turns[given:].argsort(stable=True) + given
        budget = Budget(request.size and request.size - given, constraints.budget)
        is_bought = list(map(budget.pay, constraints.cost(found.indices[order]).tolist()))
        return torch.cat([torch.arange(given), order[torch.tensor(is_bought, dtype=torch.bool)]])


def _herd(matrix: Tensor, shares: Tensor, is_first: Tensor, is_last: Tensor) -> Tensor:
    """Each next point is the one whose neighbourhood the earlier ones fall shortest of."""
    matrix.fill_diagonal_(0)  # No point is its own neighbour.
    wanted = (matrix @ shares.to(matrix) / shares.sum()).numpy()
    # Kernel values are at most 1, so a shift by 2 puts a point before or after all others.
    wanted[is_first.numpy()] += 2
    wanted[is_last.numpy()] -= 2
    rows = matrix.contiguous().numpy()
    held = np.zeros_like(wanted)
    order: list[int] = []
    for count in range(1, len(rows) + 1):
        order.append(best := int((wanted - held / count).argmax()))
        held += rows[best]
        wanted[best] = -np.inf
    return torch.tensor(order)
