"""Pairs of rows that may be copies, by hashes of their words. No row is dropped on a hash's word.

Long texts are compared by MinHash with one permutation (Li, Owen, Zhang 2012). The libraries take
each row's n-grams as Python strings, and making those costs more than all of this does.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from .row_file import RowFile
from .words import folded
from .workers import in_parallel

GRAM = 3
# Around each text, so that its first and last words are in as many n-grams as the others.
EDGE = b" |" * (GRAM - 1) + b" "
_BINS = 64
_EMPTY = 0xFFFF
_CHUNK_BYTES = 1 << 18
_COMPARED_AT_ONCE = 1 << 15
_TABLE_BITS = 26
_ROW_BITS = 20
_FACTORS = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0xD6E8FEB86659FD93], np.uint64)
_UNUSED_BITS = np.array([56, *range(56, -1, -8)], np.uint64)  # By a word's length.
# An estimate from the signatures may fall this far short of the true overlap.
_SLACK = 0.2
_MOST_CANDIDATES = 6


class _Hashes(NamedTuple):
    """Of some rows. ``counts`` say how many of them hold the words in ``slots``."""

    kinds: np.ndarray
    halves: np.ndarray
    signatures: np.ndarray
    slots: np.ndarray
    counts: np.ndarray


class CandidatePairs:
    """``order`` holds rows that are not equal, the one to keep first."""

    def __init__(
        self, rows: RowFile, order: np.ndarray, shared: Iterable[str], threshold: float
    ) -> None:
        self.order = order
        self.threshold = threshold
        if threshold >= 0.7:
            self.bins_a_band = 4
        else:
            self.bins_a_band = 2
        self._is_shared = np.zeros(1 << _TABLE_BITS, bool)
        self._is_shared[_slots(_mixed(_Words(list(map(folded, shared))).hashes))] = True
        self._holders = np.zeros(1 << _TABLE_BITS, np.uint8)
        self._signatures = np.empty((len(order), _BINS), np.uint16)
        # Of what near copies have in common; and of the words at even and at odd places.
        self._kinds = np.empty(len(order), np.uint64)
        self._halves = np.empty((len(order), 2), "u8")
        chunks = rows.sizes()[order].cumsum() // _CHUNK_BYTES
        parts = np.split(np.arange(len(order)), np.flatnonzero(np.diff(chunks)) + 1)
        parts = [places for places in parts if len(places)]
        for found, places in zip(in_parallel(partial(self._hash, rows), parts), parts, strict=True):
            self._kinds[places] = found.kinds
            self._halves[places] = found.halves
            self._signatures[places] = found.signatures
            self._holders[found.slots] = np.minimum(self._holders[found.slots] + found.counts, 255)

    def holders(self, word: str) -> int:
        """How many rows hold it, up to 255. Two words may share a count."""
        hashes = _Words([folded(word)]).hashes
        if len(hashes) == 1:
            return int(self._holders[_slots(hashes)[0]])
        return 0

    def chance_of_finding(self, overlap: np.ndarray) -> np.ndarray:
        return 1 - (1 - overlap**self.bins_a_band) ** (_BINS // self.bins_a_band)

    def pairs(self) -> tuple[list[int], list[int]]:
        """Later and earlier rows, by the later one's place, and then with the most alike first.

        A row meets the first of each of its buckets and the two before it, which bounds its work.
        """
        count = len(self.order)
        codes = np.arange(0)
        for keys, members, least in self._buckets():
            # With the row's place in its lowest bits, one plain sort ranks each bucket.
            shift = count.bit_length()
            keys = np.sort(_stirred(keys + self._kinds)[members] << shift | members.view(np.uint64))
            keys, ranked = keys >> shift, (keys & (1 << shift) - 1).view(np.int64)
            starts = np.searchsorted(keys, keys)
            at = np.flatnonzero(starts < np.arange(len(keys)))
            before = np.concatenate([starts[at], at - 1, np.maximum(at - 2, starts[at])])
            found = _distinct(np.tile(ranked[at], 3) * count + ranked[before])
            found = found[self._agreement(*np.divmod(found, count)) >= least]
            codes = _distinct(np.concatenate([codes, found]))
        later, earlier = np.divmod(codes, max(count, 1))
        best_first = np.lexsort([-self._agreement(later, earlier), later])
        is_tried = np.arange(len(later)) - np.searchsorted(later, later) < _MOST_CANDIDATES
        later, earlier = (self.order[each[best_first[is_tried]]] for each in (later, earlier))
        return later.tolist(), earlier.tolist()

    def _buckets(self) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
        """A key for each row, the rows that have one, and the least agreement within a bucket."""
        everything = np.arange(len(self.order))
        (even, odd) = self._halves.T
        # One changed word leaves one half as it was, however short the text is.
        yield from ((keys, everything, 0) for keys in (even + odd, even, odd))
        for band in self._signatures.view(f"u{2 * self.bins_a_band}").T:
            members = np.flatnonzero(band != np.iinfo(band.dtype).max)
            yield band.astype(np.uint64), members, self.threshold - _SLACK

    def _hash(self, rows: RowFile, places: np.ndarray) -> _Hashes:
        free_texts = []
        fixed_texts = []
        kinds = []
        is_fixed = rows.fields.is_fixed
        for leaves in rows.each(self.order[places].tolist()):
            free = [b""]
            fixed: list[bytes] = []
            kind: list[str | bytes] = []
            for name, value in rows.fields.without_references(leaves):
                kind.append(name)
                if isinstance(value, bytes):
                    kind.append(value)
                else:
                    (fixed if is_fixed(name, value) else free).append(folded(value))
            free_texts.append(EDGE.join(free) + EDGE)
            fixed_texts.append(EDGE.join(fixed))
            kinds.append(hash(tuple(kind)))
        words = _Words(free_texts)
        others = _Words(fixed_texts)
        numbers = words.sums(words.hashes * words.is_number)
        placed = words.placed()
        odd = words.sums(placed * (words.places & 1).view(np.uint64))
        held = [_slots(each.hashes) << _ROW_BITS | each.owners for each in (words, others)]
        slots, counts = np.unique(_distinct(np.concatenate(held)) >> _ROW_BITS, return_counts=True)
        return _Hashes(
            kinds=np.array(kinds).view("u8") + others.sums(others.placed()) + numbers,
            halves=np.stack([words.sums(placed) - odd, odd], 1),
            signatures=self._sign(words, len(places)),
            slots=slots,
            counts=counts,
        )

    def _sign(self, words: "_Words", count: int) -> np.ndarray:
        grams = _mixed(words.hashes)
        is_own = (words.places[GRAM - 1 :] >= GRAM - 1) & ~self._is_shared[_slots(grams)]
        grams = grams[is_own]
        owners = words.owners[GRAM - 1 :][is_own]
        least = np.full(count * _BINS, 0xFFFFFFFF, np.uint32)
        bins = owners * _BINS + (_slots(grams) & _BINS - 1)
        np.minimum.at(least, bins, grams.astype(np.uint32))
        return least.reshape(-1, _BINS).astype(np.uint16)

    def _agreement(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """An estimate of the overlap."""
        shares = np.empty(len(first), np.float32)
        for start in range(0, len(first), _COMPARED_AT_ONCE):
            span = slice(start, start + _COMPARED_AT_ONCE)
            ours = self._signatures[first[span]]
            theirs = self._signatures[second[span]]
            used = _BINS - _count(ours & theirs == _EMPTY)
            shares[span] = 1 - _count(ours != theirs) / used.clip(1)
        return shares


class _Words:
    """Of several folded texts. A hash is of a word's length, and of 8 bytes at each end."""

    def __init__(self, texts: list[bytes]) -> None:
        padded = b" ".join([b" " * 7, *texts, b" " * 7])
        letters = np.frombuffer(padded, np.uint8)
        is_letter = letters != ord(" ")
        edges = np.flatnonzero(is_letter[1:] != is_letter[:-1]) + 1
        starts = edges[::2].copy()
        ends = edges[1::2].copy()
        windows = np.ndarray(len(padded) - 7, "<u8", padded, strides=1)
        lengths = ends - starts
        unused = _UNUSED_BITS[np.minimum(lengths, 8)]
        first = windows[starts] << unused >> unused
        last = windows[ends - 8] >> unused
        self.hashes = _stirred(first * _FACTORS[1] + lengths.view("u8") ^ last * _FACTORS[2] >> 17)
        self.is_number = letters[starts] - np.uint8(ord("0")) < 10
        self._bounds = np.searchsorted(starts, np.cumsum([8, *(len(text) + 1 for text in texts)]))
        self.owners = np.repeat(np.arange(len(texts)), np.diff(self._bounds))
        self.places = np.arange(len(starts)) - self._bounds[self.owners]

    def placed(self) -> np.ndarray:
        return _stirred(self.hashes + self.places.view(np.uint64))

    def sums(self, values: np.ndarray) -> np.ndarray:
        """For each text."""
        return np.diff(np.insert(values.cumsum(), 0, 0)[self._bounds])


def _mixed(words: np.ndarray) -> np.ndarray:
    return _stirred(words[:-2] * _FACTORS[0] + words[1:-1] * _FACTORS[1] + words[2:] * _FACTORS[2])


def _stirred(values: np.ndarray) -> np.ndarray:
    values = (values ^ values >> 31) * _FACTORS[0]
    return values ^ values >> 29


def _slots(hashes: np.ndarray) -> np.ndarray:
    return (hashes >> 64 - _TABLE_BITS).view(np.int64)


def _distinct(values: np.ndarray) -> np.ndarray:
    """Sorting is several times faster than the hashing that `np.unique` does."""
    values = np.sort(values)
    return values[np.diff(values, prepend=-1) != 0]


def _count(flags: np.ndarray) -> np.ndarray:
    """Along each row. Summing eight at a time is several times faster."""
    return np.bitwise_count(flags.view(np.uint64)).sum(1, dtype=np.int32)
