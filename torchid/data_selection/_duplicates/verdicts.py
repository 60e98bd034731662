"""Which row is kept for which."""

from dataclasses import dataclass, field

import numpy as np


@dataclass
class Verdicts:
    owners: np.ndarray  # Each row's kept row, which may be itself; −1 if it holds a test example.
    similarities: np.ndarray
    # For a row that is kept only because its copy is in another split, that copy.
    overlap: dict[int, int] = field(default_factory=dict)
    recall: float = 1.0

    @classmethod
    def keeping(cls, count: int) -> "Verdicts":
        return cls(np.arange(count), np.ones(count, np.float32))

    def kept(self, order: np.ndarray) -> np.ndarray:
        return order[self.owners[order] == order]

    def copies(self) -> np.ndarray:
        return np.flatnonzero((self.owners != np.arange(len(self.owners))) & (self.owners >= 0))

    def record(self, row: int, kept: int, similarity: float) -> None:
        self.owners[row] = kept
        self.similarities[row] = similarity

    def follow_equal_rows(self) -> None:
        """A row that equals a dropped one meets the same rule against the same kept row."""
        rows = np.flatnonzero(self.owners >= 0)
        twins = self.owners[rows]
        self.similarities[rows] = np.minimum(self.similarities[rows], self.similarities[twins])
        self.owners[rows] = self.owners[twins]


def firsts(order: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """For each row of ``order``, the earliest in it that has the same keys."""
    ranked = order[np.lexsort([key[order] for key in keys])]
    is_new = np.ones(len(ranked), bool)
    is_new[1:] = np.any([key[ranked[1:]] != key[ranked[:-1]] for key in keys], axis=0)
    found = np.empty(len(keys[0]), np.int64)
    found[ranked] = ranked[is_new][is_new.cumsum() - 1]
    return found[order]
