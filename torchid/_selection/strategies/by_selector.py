"""The skeleton that one of the decomposition's selectors picks."""

from dataclasses import dataclass

import torch

from ... import _selectors
from ..._numerics.rows import TensorRows
from ..pool import Pool
from .base import Choice, Strategy, SubsetRequest, after


@dataclass(frozen=True)
class BySelector(Strategy):
    selector: _selectors.Selector
    reads_constraints = False

    @property
    def streams(self) -> bool:
        return self.selector.streams

    def choose(self, pool: Pool, request: SubsetRequest) -> Choice:
        rows = pool.rows
        given = request.given
        members = request.members
        if members is not None:
            pool.check_fits(members, "this method with labels= or answers")
            members = after(given, members)
            rows = TensorRows(pool.take(members)[None])
            given = torch.arange(len(given))
        if len(given):
            initial = given.to(rows.device)[None]
        else:
            initial = None
        generator = rows.own_generator(pool.generator)
        pivoting = _selectors.PivotRequest(request.size, request.rtol, initial, generator)
        _selectors.check_streams(self.selector, rows, pivoting)
        found = self.selector.select(rows, pivoting).indices[0].cpu()
        return Choice(found if members is None else members[found])
