"""Matching within a block of candidates, by swaps.

The score of a subset S is Σ a_i / ‖Σ g_i‖ over S, where a_i is row i's inner product with the
aim. A pool's own sum leaves each row out of its own a_i, or long, noisy rows would win.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._numerics.precision import squared_norms
from ..._numerics.products import inner_products
from ..._numerics.rows import TensorRows
from ..._selectors import PivotRequest, resolve_method
from ..pool import Pool
from .matching_objective import COPY, MatchingObjective

_SWEEPS = 4
_LEAST_TRUST = 0.01
_LOADED_AT_ONCE = 512


class Part(NamedTuple):
    """Candidates of one class, of which at most ``rows`` are taken, within the budget."""

    candidates: Tensor
    rows: int
    costs: Tensor
    budget: float


class Block:
    """Holds the chosen rows' sum, that of ``earlier`` blocks included, against every candidate."""

    def __init__(
        self, pool: Pool, objective: MatchingObjective, parts: list[Part], earlier: Tensor
    ) -> None:
        self.candidates = torch.cat([part.candidates for part in parts])
        rows = self.rows = objective.scaled(pool.take(self.candidates))
        self.parts = np.repeat(np.arange(len(parts)), [len(part.candidates) for part in parts])
        self.costs = torch.cat([part.costs for part in parts]).numpy()
        self.rows_left = np.array([part.rows for part in parts])
        self.budgets = np.array([part.budget for part in parts], dtype=float)
        self.lengths = _on_host(squared_norms(rows))
        self.alignments = _on_host(objective.alignments(self.candidates, rows))
        self.trust = _on_host(objective.trust[self.candidates])
        self.taken = np.zeros(len(rows), dtype=bool)
        self.copies = np.zeros(len(rows), dtype=int)  # How many chosen rows each is a copy of.
        summed = rows.new_zeros(rows.shape[1])
        self.alignment = 0.0
        for indices in earlier.split(_LOADED_AT_ONCE) if len(earlier) else []:
            others = objective.scaled(pool.take(indices))
            summed += others.sum(0)
            self.alignment += float(objective.alignments(indices, others).sum())
            lengths = squared_norms(others)[:, None] + squared_norms(rows)
            self.copies += (2 * _products(others, rows) > (1 - COPY) * lengths).sum(0).cpu().numpy()
        self.square = float(summed @ summed)
        self.with_sum = _on_host(rows @ summed)
        # Each chosen candidate, and its inner products with all.
        self.slots: list[tuple[int, np.ndarray]] = []
        start = 0
        for part in parts:
            own = rows[start : start + len(part.candidates)]
            first = start + _skeleton(own, part, pool)
            products = _products(rows[first], rows).cpu().contiguous().numpy()
            for row, with_others in zip(first.tolist(), products, strict=True):
                if self._free()[row]:
                    self.slots.append(self._change(row, with_others, 1))
            start += len(own)

    def refined(self) -> Tensor:
        """Each slot in turn takes the candidate that is best beside the others."""
        for _ in range(_SWEEPS):
            changes = self._fill()
            for slot, (old, products) in enumerate(self.slots):
                self._change(old, products, -1)
                new = self._best(self._free() & (self.parts == self.parts[old]))
                if new is not None and new != old:
                    old = new
                    products = self._products_of(new)
                    changes += 1
                self.slots[slot] = self._change(old, products, 1)
            if not changes:
                break
        self._fill()
        return self.candidates[[row for row, _ in self.slots]]

    def _fill(self) -> int:
        """Spend what is left of the budgets."""
        before = len(self.slots)
        while (row := self._best(self._free())) is not None:
            self.slots.append(self._change(row, self._products_of(row), 1))
        return len(self.slots) - before

    def _free(self) -> np.ndarray:
        is_affordable = self.costs <= self.budgets[self.parts]
        return ~self.taken & is_affordable & (self.rows_left[self.parts] > 0)

    def _best(self, free: np.ndarray) -> int | None:
        fresh = free & (self.copies == 0) & (self.lengths > 0)
        squares = np.maximum(self.square + 2 * self.with_sum + self.lengths, 1e-12)
        if not fresh.any():
            return None
        scores = (self.alignment + self.alignments) / np.sqrt(squares)
        # A row's quality multiplies its gain over a typical row, among the better rows.
        is_good = fresh & (self.trust >= _LEAST_TRUST * self.trust[fresh].max())
        gains = (scores - np.median(scores[is_good])) * self.trust
        return int(np.where(is_good, gains, -np.inf).argmax())

    def _products_of(self, row: int) -> np.ndarray:
        return (self.rows @ self.rows[row]).cpu().numpy()

    def _change(self, row: int, products: np.ndarray, sign: int) -> tuple[int, np.ndarray]:
        """Add a row to the sum, or with a sign of −1 take it out."""
        self.square += 2 * sign * self.with_sum[row] + self.lengths[row]
        self.with_sum += sign * products
        self.alignment += sign * self.alignments[row]
        self.copies += sign * (2 * products > (1 - COPY) * (self.lengths + self.lengths[row]))
        self.taken[row] = sign > 0
        self.rows_left[self.parts[row]] -= sign
        self.budgets[self.parts[row]] -= sign * self.costs[row]
        return row, products


def _skeleton(rows: Tensor, part: Part, pool: Pool) -> Tensor:
    """Of the rows' directions, so that length earns no place. Past their rank it is random."""
    affordable = part.budget / max(float(part.costs.mean()), 1e-30)
    count = math.ceil(min(part.rows, max(affordable, 1)))
    directions = TensorRows(torch.nn.functional.normalize(rows)[None])
    request = PivotRequest(count, generator=pool.generator)
    return resolve_method("rbrp").select(directions, request).indices[0].cpu()


def _products(left: Tensor, right: Tensor) -> Tensor:
    return inner_products(right[None], left[None])[0].T


def _on_host(values: Tensor) -> np.ndarray:
    return values.cpu().double().numpy()
