"""Rows whose compared fields are equal, and rows that differ only in their labels."""

import numpy as np

from .row_file import RowFile


def firsts(order: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """For each row of ``order``, the earliest in it that has the same keys."""
    ranked = order[np.lexsort([key[order] for key in keys])]
    is_new = np.ones(len(ranked), bool)
    is_new[1:] = np.any([key[ranked[1:]] != key[ranked[:-1]] for key in keys], axis=0)
    found = np.empty(len(keys[0]), np.int64)
    found[ranked] = ranked[is_new][is_new.cumsum() - 1]
    return found[order]


def equal_rows(rows: RowFile, order: np.ndarray, across_splits: bool = False) -> np.ndarray:
    """By a digest of 128 bits, which no two different rows can be expected to share."""
    return firsts(order, *rows.digests.T, *([] if across_splits else [rows.splits]))


def conflicts(rows: RowFile, kept: np.ndarray) -> list[list[int]]:
    """Groups of kept rows that have one input and different labels."""
    leaders = firsts(kept, rows.inputs, rows.splits)
    differs = (rows.digests[leaders] != rows.digests[kept]).any(1)
    groups: dict[int, list[int]] = {}
    for leader, row in zip(leaders[differs].tolist(), kept[differs].tolist(), strict=True):
        groups.setdefault(leader, [leader]).append(row)
    return sorted(groups.values())
