"""Pairs of rows that may be near copies, by MinHash with one permutation (Li, Owen, Zhang 2012).

The libraries take each row's n-grams as Python strings, and making those costs more than all of
this does. No row is dropped on the word of a signature.
"""

from typing import NamedTuple

import numpy as np

from .edits import LEAST_EVIDENCE
from .ngrams import CROWD, SharedWords, grams_of_many
from .normal_form import CODE
from .row_file import RowFile

# Four bins of 16 bits make one band of 64.
_BINS, _BINS_A_BAND, _EMPTY = 64, 4, 0xFFFF
_BANDS = _BINS // _BINS_A_BAND
_CHUNK_CHARACTERS, _COMPARED_AT_ONCE = 1 << 20, 1 << 15
_PLAUSIBLE, _ONE_TEMPLATE = 0.55, 0.6


class Pairs(NamedTuple):
    later: np.ndarray
    earlier: np.ndarray


def chance_of_finding(similarity: np.ndarray) -> np.ndarray:
    return 1 - (1 - similarity**_BINS_A_BAND) ** _BANDS


def candidate_pairs(rows: RowFile, order: np.ndarray, shared: SharedWords) -> Pairs:
    """Sorted by the later row's place in ``order``, and then with the most alike first.

    A band that a crowd of distinct rows shares gives no pairs, which bounds each row's work.
    """
    members, signatures = _signatures(rows, order, shared)
    count, codes, is_template = len(members), list[np.ndarray](), np.zeros(len(members), bool)
    for keys in signatures.view(np.uint64).T if count > 1 else ():
        ranked = np.argsort(keys := keys.copy())
        starts = np.flatnonzero(np.diff(keys[ranked], prepend=keys[ranked[:1]] + 1))
        sizes = np.diff(starts, append=count)
        starts, sizes = np.repeat(starts, sizes), np.repeat(sizes, sizes)
        ranks = np.arange(count) - starts
        for gap in range(1, CROWD):
            at = np.flatnonzero((sizes <= CROWD) & (ranks >= gap))
            ours, theirs = ranked[at], ranked[at - gap]
            is_near = _agreement(signatures, ours, theirs) >= _PLAUSIBLE
            codes.append((np.maximum(ours, theirs) * count + np.minimum(ours, theirs))[is_near])
        codes = [np.unique(np.concatenate(codes))]
        # A row that is much like the rest of its crowd is a template with a slot.
        at = np.flatnonzero((sizes > CROWD) & ~is_template[ranked])
        for quarter in (1, 2, 3):
            others = starts[at] + (ranks[at] + quarter * sizes[at] // 4) % sizes[at]
            at = at[_agreement(signatures, ranked[at], ranked[others]) >= _ONE_TEMPLATE]
        is_template[ranked[at]] = True
    later, earlier = np.divmod(codes[0] if codes else order[:0], max(count, 1))
    is_open = ~(is_template[later] | is_template[earlier])
    later, earlier = later[is_open], earlier[is_open]
    best_first = np.lexsort([-_agreement(signatures, later, earlier), later])
    return Pairs(members[later[best_first]], members[earlier[best_first]])


def _signatures(
    rows: RowFile, order: np.ndarray, shared: SharedWords
) -> tuple[np.ndarray, np.ndarray]:
    """The rows that have enough text of their own, and a signature of it for each."""
    signatures, is_enough = np.empty((len(order), _BINS), np.uint16), np.zeros(len(order), bool)
    sizes, filled = rows.sizes()[order].cumsum() // _CHUNK_CHARACTERS, 0
    for places in np.split(np.arange(len(order)), np.flatnonzero(np.diff(sizes)) + 1):
        long = [
            (number, text)
            for number, leaves in enumerate(rows.each(order[places].tolist()))
            for _, text in leaves
            if isinstance(text, str) and text.count(" ") >= LEAST_EVIDENCE and text[0] != CODE
        ]
        if not long:
            continue
        numbers, texts = zip(*long, strict=True)
        grams, owners = grams_of_many(texts)
        is_own = ~shared.holds(grams)
        grams, owners = grams[is_own], np.array(numbers)[owners[is_own]]
        least = np.full(len(places) * _BINS, 0xFFFFFFFF, np.uint32)
        bins = owners * _BINS + (grams >> np.uint64(32)).view(np.int64) % _BINS
        np.minimum.at(least, bins, grams.astype(np.uint32))
        enough = is_enough[places] = np.bincount(owners, minlength=len(places)) >= LEAST_EVIDENCE
        found = least.reshape(-1, _BINS)[enough]
        signatures[filled : filled + len(found)] = found.astype(np.uint16)
        filled += len(found)
    return order[is_enough], signatures[:filled]


def _agreement(signatures: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """An estimate of the Jaccard similarity."""
    shares = np.empty(len(first), np.float32)
    for start in range(0, len(first), _COMPARED_AT_ONCE):
        span = slice(start, start + _COMPARED_AT_ONCE)
        ours, theirs = signatures[first[span]], signatures[second[span]]
        unused = _count(ours & theirs == _EMPTY)
        shares[span] = (_count(ours == theirs) - unused) / (_BINS - unused).clip(1)
    return shares


def _count(flags: np.ndarray) -> np.ndarray:
    """Along each row. Summing eight at a time is several times faster."""
    return np.bitwise_count(flags.view(np.uint64)).sum(1, dtype=np.int32)
