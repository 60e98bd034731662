"""The subset whose rows add up to a given direction.

The score of a subset S is Σ a_i / ‖Σ g_i‖ over S, where a_i is row i's inner product with the
objective. A pool's own sum leaves each row out of its own a_i, or long, noisy rows would win.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._numerics.precision import squared_norms
from ..._numerics.products import inner_products
from ..._numerics.rows import TensorRows
from ..._selectors import Request, resolve_method
from .._pool.pool import Pool
from .._subset import Subset
from .labels import Classes, apportion
from .matching_objective import COPY, MatchingObjective

# Rows are chosen in blocks of this many, which bounds the table of inner products.
_BLOCK = 512
_CANDIDATES_EACH, _LEAST_CANDIDATES = 8, 4096
_SWEEPS = 4
_WEIGHT_STEPS = 200
# Pulls the weights towards equal ones, relative to a row's mean squared length.
_RIDGE = 0.3


def matching_subset(
    pool: Pool,
    size: int,
    target: Tensor | None,
    given: Tensor,
    classes: Classes | None,
    scores: Tensor | None,
) -> Subset:
    objective = MatchingObjective(pool, None if target is None else pool.prepared(target), scores)
    groups: list[tuple[Tensor | None, int]] = [(None, size - len(given))]
    if classes is not None:
        owned = [int(torch.isin(given, members).sum()) for members in classes.members]
        shares = zip(classes.members, apportion(classes, owned, size), owned, strict=True)
        groups = [(members, share - own) for members, share, own in shares]
    indices = _match(pool, objective, groups, given)
    chosen = objective.scaled(pool.take(indices))
    weights = _weights(chosen, objective.vector) * pool.rows.count / size
    return replace(
        pool.summarise(indices), weights=weights, match=_cosine(chosen.sum(0), objective.vector)
    )


def _match(
    pool: Pool, objective: MatchingObjective, groups: list[tuple[Tensor | None, int]], given: Tensor
) -> Tensor:
    """``given``, then the wanted number of rows from each group. None stands for every row."""
    total = sum(wanted for _, wanted in groups)
    blocks = math.ceil(total / _BLOCK)
    spare = max(_CANDIDATES_EACH, _LEAST_CANDIDATES / max(total, 1))
    parts: list[list[tuple[Tensor, int]]] = [[] for _ in range(blocks)]
    turn = 0
    for members, wanted in (group for group in groups if group[1]):
        candidates = pool.agreed(
            objective.shortlist(members, given, wanted, math.ceil(spare * wanted))
        )
        shares = min(blocks, wanted)
        for share in range(shares):
            parts[turn % blocks].append(
                (candidates[share::shares], len(range(share, wanted, shares)))
            )
            turn += 1
    chosen = [given]
    for part in filter(None, parts):
        chosen.append(_Block.of(pool, objective, part, torch.cat(chosen)).refined())
    return torch.cat(chosen)


@dataclass
class _Block:
    candidates: Tensor
    rows: Tensor
    classes: np.ndarray
    alignments: np.ndarray
    slots: np.ndarray  # The chosen ones, as positions among the candidates.
    products: np.ndarray  # (slots, candidates)
    earlier: tuple[float, float, np.ndarray]  # Their alignment, sum's square, and its products.
    repeats: np.ndarray  # Whether a candidate is a copy of an earlier block's row.
    agree: Any

    @classmethod
    def of(
        cls,
        pool: Pool,
        objective: MatchingObjective,
        part: list[tuple[Tensor, int]],
        before: Tensor,
    ) -> "_Block":
        candidates = torch.cat([members for members, _ in part])
        rows, start, slots = objective.scaled(pool.take(candidates)), 0, []
        for members, wanted in part:
            slots.append(start + _skeleton(rows[start : start + len(members)], wanted, pool))
            start += len(members)
        summed, alignment = rows.new_zeros(rows.shape[1]), 0.0
        repeats = torch.zeros(len(rows), dtype=torch.bool, device=rows.device)
        for indices in before.split(_BLOCK) if len(before) else []:
            others = objective.scaled(pool.take(indices))
            summed += others.sum(0)
            alignment += float(objective.alignments(indices, others).sum())
            lengths = squared_norms(others)[:, None] + squared_norms(rows)
            repeats |= (2 * _products(others, rows) > (1 - COPY) * lengths).any(0)
        chosen = torch.cat(slots)
        return cls(
            candidates,
            rows,
            np.repeat(np.arange(len(part)), [len(members) for members, _ in part]),
            _on_host(objective.alignments(candidates, rows)),
            chosen.numpy(),
            _products(rows[chosen], rows).cpu().contiguous().numpy(),
            (alignment, float(summed @ summed), _on_host(rows @ summed)),
            repeats.cpu().numpy(),
            pool.agreed,
        )

    def refined(self) -> Tensor:
        """Each slot in turn takes the candidate that is best beside the others."""
        slots, products, alignments = self.slots, self.products, self.alignments
        lengths = _on_host(squared_norms(self.rows))

        def copies_of(slot: int) -> np.ndarray:
            return 2 * products[slot] > (1 - COPY) * (lengths + lengths[slots[slot]])

        alignment, square, with_sum = self.earlier
        square += with_sum[slots].sum()
        with_sum = with_sum + products.sum(0, dtype=np.float64)
        square, alignment = square + with_sum[slots].sum(), alignment + alignments[slots].sum()
        taken = np.isin(np.arange(len(lengths)), slots)
        copied = self.repeats + sum(copies_of(slot).astype(int) for slot in range(len(slots)))
        for _ in range(_SWEEPS):
            swaps = 0
            for slot, old in enumerate(slots.tolist()):
                with_sum -= products[slot]
                square -= 2 * with_sum[old] + lengths[old]
                alignment -= alignments[old]
                copied -= copies_of(slot)
                taken[old] = False
                free = ~taken & (self.classes == self.classes[old])
                fresh = free & (copied == 0) & (lengths > 0)
                squares = np.maximum(square + 2 * with_sum + lengths, 1e-12)
                scores = np.where(fresh, (alignment + alignments) / np.sqrt(squares), -np.inf)
                new = int(scores.argmax()) if fresh.any() else old
                if new != old:
                    slots[slot], swaps = new, swaps + 1
                    products[slot] = (self.rows @ self.rows[new]).cpu().numpy()
                square += 2 * with_sum[new] + lengths[new]
                alignment += alignments[new]
                with_sum += products[slot]
                copied += copies_of(slot)
                taken[new] = True
            if not swaps:
                break
        return self.agree(self.candidates[torch.from_numpy(slots)])


def _skeleton(rows: Tensor, count: int, pool: Pool) -> Tensor:
    """Of the rows' directions, so that length earns no place. Past their rank it is random."""
    directions = TensorRows(torch.nn.functional.normalize(rows)[None])
    request = Request(count, generator=pool.generator)
    return resolve_method("rbrp").select(directions, request).indices[0].cpu()


def _products(left: Tensor, right: Tensor) -> Tensor:
    return inner_products(right[None], left[None])[0].T


def _on_host(values: Tensor) -> np.ndarray:
    return values.cpu().double().numpy()


def _cosine(left: Tensor, right: Tensor) -> float:
    return float(
        torch.nn.functional.cosine_similarity(left.cpu().double(), right.cpu().double(), 0, 1e-30)
    )


def _weights(rows: Tensor, direction: Tensor) -> Tensor:
    """Weights of mean 1, none negative, under which the rows' sum is closer to ``direction``."""
    rows, direction = rows.cpu(), torch.nn.functional.normalize(direction.cpu(), dim=0)
    equal, summed = torch.ones(len(rows)), rows.sum(0)
    if not float(summed @ direction) > 0:
        return equal
    wanted = direction * (summed @ summed) / (summed @ direction)
    ridge, top = _RIDGE * squared_norms(rows).mean(), equal
    for _ in range(8):
        top = rows @ (torch.nn.functional.normalize(top, dim=0) @ rows)
    step = 1 / (1.5 * top.norm() + ridge)
    weights = ahead = equal
    for count in range(_WEIGHT_STEPS):
        slope = rows @ (ahead @ rows - wanted) + ridge * (ahead - 1)
        weights, last = (ahead - step * slope).clamp_min(0), weights
        ahead = weights + count / (count + 3) * (weights - last)
    is_closer = _cosine(weights @ rows, direction) > _cosine(summed, direction)
    return weights / weights.mean() if is_closer else equal
