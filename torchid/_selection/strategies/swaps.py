"""Refine a subset by swaps that bring every point closer to its nearest chosen one.

A round prices all swaps from lists of nearest neighbours, and makes at once the
best ones that touch no common point.
"""

import numpy as np
import torch
from torch import Tensor

from ..geometry import nearest

_ROUNDS = 40
_LEAST_PROGRESS = 1e-4
# A list is this many times as long as the number of points for each chosen one.
_REACH = 4
_LIST_LENGTHS = (16, 400)


class _Neighbours:
    def __init__(self, points: Tensor, size: int, weights: Tensor, unseen: Tensor) -> None:
        length = int(np.clip(_REACH * len(points) // size, *_LIST_LENGTHS))
        distances, places = nearest(points, points, min(length, len(points)))
        self.points = points
        self.distances = distances.cpu()
        self.places = places.cpu()
        # That a point covers itself says nothing about unseen ones, and would favour outliers.
        self.distances[:, 0] = self.distances[:, 1] * unseen
        self.weights = weights
        self.distances *= weights[:, None]


class _Assignment:
    """Each point's two nearest chosen ones, as slots: positions in ``chosen``."""

    def __init__(self, lists: _Neighbours, chosen: Tensor) -> None:
        count, width = lists.places.shape
        self.slot_of = torch.full((count,), -1)
        self.slot_of[chosen] = torch.arange(len(chosen))
        flags = (self.slot_of >= 0).numpy()[lists.places.numpy()]
        everyone = np.arange(count)
        first = flags.argmax(1)
        flags[everyone, first] = False
        second = flags.argmax(1)
        columns = torch.from_numpy(np.stack([first, second], axis=1))
        distances = lists.distances.gather(1, columns)
        slots = self.slot_of[lists.places.gather(1, columns)]
        short = torch.from_numpy(~flags[everyone, second]).nonzero()[:, 0]
        if len(short):
            exact, found = nearest(lists.points[short], lists.points[chosen], 2)
            exact = exact.cpu() * lists.weights[short, None]
            distances[short] = exact.maximum(lists.distances[short, :1])
            slots[short] = found.cpu()
        self.best, self.second = distances.T.contiguous()
        self.owner, self.fallback = slots.T.contiguous()
        self.cost = float(self.best.sum(dtype=torch.float64))

        # Only a neighbour ahead of the second chosen one can change a point's distance.
        lengths = columns[:, 1].index_fill(0, short, width)
        self.points = torch.repeat_interleave(lengths)
        offsets = torch.arange(count) * width - (lengths.cumsum(0) - lengths)
        entries = torch.arange(len(self.points)) + offsets[self.points]
        self.candidates = lists.places.take(entries)
        self.distances = lists.distances.take(entries)


def refine(
    points: Tensor, chosen: Tensor, fixed: int, weights: Tensor, unseen: Tensor, preferences: Tensor
) -> Tensor:
    """Better positions than ``chosen`` (on the CPU), whose first ``fixed`` stay.

    ``weights`` and ``unseen`` are as in `Candidates`. No swap lowers any row of ``preferences``.
    """
    if not max(fixed, 1) < len(chosen) < len(points):
        return chosen
    lists = _Neighbours(points, len(chosen), weights, unseen)
    state = _Assignment(lists, chosen)
    for _ in range(_ROUNDS):
        slots, entrants = _independent_swaps(state, chosen, fixed, preferences)
        trial = chosen.index_put((slots,), entrants)
        after = _Assignment(lists, trial)
        progress = state.cost - after.cost
        if progress > 0:
            chosen = trial
            state = after
        if progress <= _LEAST_PROGRESS * state.cost:
            break
    return chosen


def _sum_by(groups: Tensor, values: Tensor, count: int) -> Tensor:
    return torch.bincount(groups, values, minlength=count)


def _profitable_swaps(
    state: _Assignment, chosen: Tensor, fixed: int, preferences: Tensor
) -> tuple[Tensor, Tensor]:
    """Slots and the points that would enter them, the most profitable first."""
    count = len(state.best)
    size = len(chosen)
    points = state.points
    best = state.best[points]
    gains = _sum_by(state.candidates, (best - state.distances).clamp_min(0), count)
    gains[state.slot_of >= 0] = -torch.inf
    losses = _sum_by(state.owner, state.second - state.best, size)
    losses[:fixed] = torch.inf

    # An entrant near the leaver takes over some of its points, which offsets the loss.
    pairs, place = (state.candidates * size + state.owner[points]).unique(return_inverse=True)
    offsets = _sum_by(place, state.second[points] - state.distances.maximum(best), len(pairs))
    # Far from each other, the most useful entrants replace the least useful choices.
    far_entrants = gains.topk(min(4 * size, count)).indices
    far_slots = losses.argsort()[torch.arange(len(far_entrants)) // 4]
    slots = torch.cat([pairs % size, far_slots])
    entrants = torch.cat([pairs // size, far_entrants])
    profits = gains[entrants] - losses[slots]
    profits[: len(pairs)] += offsets
    profits[(preferences[:, entrants] < preferences[:, chosen[slots]]).any(0)] = 0
    order = profits.topk(min(int((profits > 0).sum()), 4 * size)).indices
    return slots[order], entrants[order]


def _independent_swaps(
    state: _Assignment, chosen: Tensor, fixed: int, preferences: Tensor
) -> tuple[Tensor, Tensor]:
    slots, entrants = _profitable_swaps(state, chosen, fixed, preferences)
    size = len(chosen)
    count = len(state.best)
    won = state.distances < state.best[state.points]
    attracted = _Groups(state.candidates[won], state.points[won], count)
    served = _Groups(state.owner, torch.arange(count), size)
    owner = state.owner.numpy()
    fallback = state.fallback.numpy()
    touched = np.zeros(count, dtype=bool)
    (left, leaned_on) = np.zeros((2, size), dtype=bool)
    kept = []
    for position, (slot, entrant) in enumerate(zip(slots.tolist(), entrants.tolist(), strict=True)):
        if left[slot] or leaned_on[slot] or touched[entrant]:
            continue
        old = served[slot]
        new = attracted[entrant]
        if touched[new].any() or touched[old].any():
            continue
        if owner[entrant] != slot:
            # The leaver's points fall back on their second choices, which must then stay.
            if left[fallback[old]].any():
                continue
            leaned_on[fallback[old]] = True
        touched[old] = touched[new] = touched[entrant] = left[slot] = True
        kept.append(position)
    return slots[kept], entrants[kept]


class _Groups:
    def __init__(self, keys: Tensor, values: Tensor, count: int) -> None:
        self.values = values[keys.argsort()].numpy()
        self.bounds = [0, *torch.bincount(keys, minlength=count).cumsum(0).tolist()]

    def __getitem__(self, key: int) -> np.ndarray:
        return self.values[self.bounds[key] : self.bounds[key + 1]]
