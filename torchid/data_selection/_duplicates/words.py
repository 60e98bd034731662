"""Near copies by their words: candidates from signatures, each verified field by field."""

from collections import defaultdict

import numpy as np

from .candidates import candidate_pairs, chance_of_finding
from .edits import LEAST_EVIDENCE, likeness
from .leaves import Leaf
from .ngrams import SharedWords
from .row_file import RowFile
from .verdicts import Verdicts

# Where this many rows each put another word, the place is a slot and the word is the content.
_SLOT = 3


def shuffled(order: np.ndarray) -> np.ndarray:
    return np.random.default_rng(0).permutation(np.sort(order))


def drop_near_copies(rows: RowFile, order: np.ndarray, verdicts: Verdicts) -> None:
    """``order`` holds rows that are not equal, the one to keep first."""
    long = order[rows.sizes()[order] > 2 * LEAST_EVIDENCE]
    shared = SharedWords(rows.each(shuffled(long)))
    owners, changers = verdicts.owners, defaultdict(list)
    for row, kept in zip(*candidate_pairs(rows, long, shared), strict=True):
        if owners[row] != row or owners[kept] != kept:
            continue
        if (found := _compare(rows[kept], rows[row], shared)) is None:
            continue
        if rows.splits[row] != rows.splits[kept]:
            verdicts.overlap[int(row)] = int(kept)
            continue
        verdicts.record(row, kept, found[0])
        for place in found[1]:
            changers[int(kept), place].append(int(row))
    for row in (row for group in changers.values() if len(group) >= _SLOT for row in group):
        verdicts.record(row, row, 1.0)
    near = verdicts.similarities[order[owners[order] != order]]
    missed = float((1 / chance_of_finding(near) - 1).sum())
    dropped = int(((owners != np.arange(len(owners))) & (owners >= 0)).sum())
    verdicts.recall = dropped / (dropped + missed) if dropped else 1.0


def _compare(
    kept: list[Leaf], other: list[Leaf], shared: SharedWords
) -> tuple[float, list[int]] | None:
    """The similarity of the least alike field, and a number for each changed word's place."""
    if len(kept) != len(other):
        return None
    differing = [
        (n, *pair) for n, pair in enumerate(zip(kept, other, strict=True)) if pair[0] != pair[1]
    ]
    similarity, places = 1.0, list[int]()
    # A short field is the quickest to tell the rows apart.
    for number, (name, ours), (other_name, theirs) in sorted(differing, key=lambda d: len(d[1][1])):
        if name != other_name or not (isinstance(ours, str) and isinstance(theirs, str)):
            return None
        if (found := likeness(ours, theirs, name, shared)) is None:
            return None
        similarity = min(similarity, found.similarity)
        places += (place * len(kept) + number for place in found.places)
    return similarity, places
