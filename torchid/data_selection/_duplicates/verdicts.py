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

    def record(self, row: int, kept: int, similarity: float) -> None:
        self.owners[row], self.similarities[row] = kept, similarity

    def follow_equal_rows(self) -> None:
        """A row that equals a dropped one meets the same rule against the same kept row."""
        rows = np.flatnonzero(self.owners >= 0)
        twins = self.owners[rows]
        self.similarities[rows] = np.minimum(self.similarities[rows], self.similarities[twins])
        self.owners[rows] = self.owners[twins]
