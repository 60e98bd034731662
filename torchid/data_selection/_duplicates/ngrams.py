"""Hashed word 3-grams, and which of them so many rows hold that they are no evidence."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import groupby

import numpy as np

from .leaves import Leaf

GRAM = 3
# What more than this many distinct rows of a sample hold is shared.
CROWD = 8
_SAMPLE_ROWS, _SAMPLE_CHARACTERS, _ENDS = 2000, 4_000_000, 8000
_TABLE_BITS = 22
_FACTORS = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0xD6E8FEB86659FD93], np.uint64)
_UNUSED_BITS = np.array([56, *range(56, -1, -8)], np.uint64)  # By a word's length.
_PASSAGE, _MOSTLY = 10, 0.8
# A field has a small vocabulary if this much of it is words that a twentieth of the rows hold.
_SATURATED, _COMMON, _JUDGED_WORDS = 0.9, 0.05, 30_000


def grams_of(words: Sequence[str]) -> np.ndarray:
    return _mixed(_word_hashes(" ".join(words).encode("utf-8", "surrogatepass"))[0])


def grams_of_many(texts: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """As `grams_of` for normal forms, and for each 3-gram the position of its text."""
    encoded = [text.encode("utf-8", "surrogatepass") for text in texts]
    hashes, ends = _word_hashes(b" ".join(encoded))
    last_words = np.searchsorted(ends, np.cumsum([len(each) + 1 for each in encoded]) - 1)
    owners = np.repeat(np.arange(len(texts), dtype=np.int32), np.diff(last_words, prepend=-1))
    is_inside = owners[: 1 - GRAM] == owners[GRAM - 1 :]
    return _mixed(hashes)[is_inside], owners[GRAM - 1 :][is_inside]


def _word_hashes(text: bytes) -> tuple[np.ndarray, np.ndarray]:
    """From each word's length and its first and last 8 bytes; and where each word ends."""
    padded = b"\0" * 7 + b" " + text + b" " + b"\0" * 8
    spaces = np.flatnonzero(np.frombuffer(padded, np.uint8) == ord(" "))
    windows = np.ndarray(len(padded) - 7, "<u8", padded, strides=1)
    lengths = spaces[1:] - spaces[:-1] - 1
    unused = _UNUSED_BITS[np.minimum(lengths, 8)]
    first, last = windows[spaces[:-1] + 1] << unused >> unused, windows[spaces[1:] - 8] >> unused
    hashes = (first * _FACTORS[1] + lengths.view(np.uint64)) ^ (last * _FACTORS[2] >> np.uint64(17))
    return hashes ^ (hashes >> np.uint64(29)), spaces[1:] - 8


def _mixed(words: np.ndarray) -> np.ndarray:
    grams = words[:-2] * _FACTORS[0] + words[1:-1] * _FACTORS[1] + words[2:] * _FACTORS[2]
    grams ^= grams >> np.uint64(31)
    grams *= _FACTORS[0]
    return grams


def _slots(grams: np.ndarray) -> np.ndarray:
    return (grams >> np.uint64(64 - _TABLE_BITS)).view(np.int64)


class SharedWords:
    """From distinct rows in random order. The sample is bounded, so its bar grows with the pool."""

    def __init__(self, rows: Iterable[list[Leaf]]) -> None:
        texts, names, holders, size = list[str](), list[str](), list[int](), 0
        for number, leaves in zip(range(_SAMPLE_ROWS), rows, strict=False):
            for name, text in leaves:
                if isinstance(text, str) and size < _SAMPLE_CHARACTERS:
                    texts.append(text[:_ENDS] + text[max(_ENDS, len(text) - _ENDS) :])
                    names.append(name)
                    holders.append(number)
                    size += len(texts[-1])
        self._table = np.zeros(1 << _TABLE_BITS, bool)
        if texts:
            grams, owners = grams_of_many(texts)
            pairs = np.sort(
                grams >> np.uint64(12) << np.uint64(12) | np.array(holders, np.uint64)[owners]
            )
            distinct = pairs[np.diff(pairs, prepend=np.uint64(0)) != 0] >> np.uint64(12)
            found, counts = np.unique(distinct, return_counts=True)
            self._table[_slots(found[counts > CROWD] << np.uint64(12))] = True
        by_field = defaultdict(list)
        for name, text in zip(names, texts, strict=True):
            by_field[name].append(text)
        # For each field whose vocabulary is small, as a puzzle's or a log's is, its words.
        self.vocabularies = {name: self._small_vocabulary(own) for name, own in by_field.items()}

    def holds(self, grams: np.ndarray) -> np.ndarray:
        return self._table[_slots(grams)]

    def separate(self, words: list[str]) -> tuple[list[str], list[str]]:
        """The words of a template, and those that vary."""
        is_shared = np.zeros(len(words), bool)
        for start in np.flatnonzero(self.holds(grams_of(words))).tolist():
            is_shared[start : start + GRAM] = True
        if len(words) < 2 * _PASSAGE and is_shared.mean() >= _MOSTLY:
            return words, []
        template, varying = list[str](), list[str]()
        for shared, pairs in groupby(zip(is_shared.tolist(), words, strict=True), lambda p: p[0]):
            run = [word for _, word in pairs]
            (template if shared and len(run) >= _PASSAGE else varying).extend(run)
        return template, varying

    def _small_vocabulary(self, texts: list[str]) -> frozenset[str]:
        rows, total = list[list[str]](), 0
        for text in dict.fromkeys(texts):
            if total < _JUDGED_WORDS or len(rows) < 100:
                rows.append(self.separate(text.split(" ")[:500])[1])
                total += len(rows[-1]) + 20
        holders = Counter(word for row in rows for word in set(row))
        common = {w for w, count in holders.items() if count > max(CROWD, _COMMON * len(rows))}
        uses = [word in common for row in rows for word in row]
        # A script without spaces is split into characters, of which there are always few.
        is_small = sum(uses) >= _SATURATED * len(uses) and all(map(_is_spaced, common))
        return frozenset(common if is_small else ())


def _is_spaced(word: str) -> bool:
    return len(word) > 1 or word < "\u0e00"
