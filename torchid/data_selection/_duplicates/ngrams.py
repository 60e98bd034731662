"""Hashed word 3-grams, and which of them so many rows hold that they are no evidence."""

import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import groupby

import numpy as np
import pyarrow
from pyarrow import compute

from .leaves import Leaf

GRAM = 3
# What more than this many distinct rows of a sample hold is shared.
CROWD = 8
_SAMPLE_ROWS, _SAMPLE_CHARACTERS, _ENDS = 2000, 4_000_000, 8000
_TABLE_BITS = 22
_FACTORS = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0xD6E8FEB86659FD93], np.uint64)
_PASSAGE, _MOSTLY = 10, 0.8
# A field has a small vocabulary if this much of it is words that a twentieth of the rows hold.
_SATURATED, _COMMON, _JUDGED_WORDS = 0.9, 0.05, 30_000


def grams_of(words: Sequence[str]) -> np.ndarray:
    encoded = " ".join(words).encode("utf-8", "surrogatepass").split(b" ")
    return _mixed(np.fromiter(map(zlib.crc32, encoded), np.uint64))


def grams_of_many(texts: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """As `grams_of` for normal forms, and for each 3-gram the position of its text."""
    encoded = [text.encode("utf-8", "surrogatepass") for text in texts]
    split = compute.split_pattern(pyarrow.array(encoded, pyarrow.large_binary()), b" ")
    coded = split.values.dictionary_encode()
    hashes = np.fromiter(map(zlib.crc32, coded.dictionary.to_pylist()), np.uint64)
    owners = np.repeat(np.arange(len(texts), dtype=np.int32), np.diff(split.offsets.to_numpy()))
    is_inside = owners[: 1 - GRAM] == owners[GRAM - 1 :]
    return _mixed(hashes[coded.indices.to_numpy()])[is_inside], owners[GRAM - 1 :][is_inside]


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
            pairs = np.sort(grams >> np.uint64(12) << np.uint64(12) | np.uint64(holders)[owners])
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
