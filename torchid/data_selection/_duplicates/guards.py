"""What even the lossy levels never take for a copy."""

import re
from collections import Counter

import regex

from .words import folded

_NUMBER = regex.compile(r"(?:(?<![\w)])[-–−+.])?\p{N}+(?:[.,]\p{N}+)*")
# A model hardly sees indentation, flags, symbols other than a sentence's, or the words of logic.
_FORMAL = regex.compile(
    r"\n[ \t]+|(?<!\w)--?\w+|[\p{S}\p{Ps}\p{Pe}*/\\%&#@_不没沒无無非未]|"
    r"(?i:\b(?:no|not|never|none|nor|neither|without|yes|true|false|and|or)\b)"
)
_NUMERALS = frozenset(
    "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen "
    "fifteen sixteen seventeen eighteen nineteen twenty thirty forty fifty sixty seventy eighty "
    "ninety hundred thousand million billion half twice dozen first second third fourth fifth "
    "零 一 二 两 三 四 五 六 七 八 九 十 百 千 万".encode().split()
)
_NEGATED = re.compile(r"n['’]t\b|(?<=can)not\b", re.I)


def numbers_differ(first: str, second: str, ours: list[bytes], theirs: list[bytes]) -> bool:
    """With their words. "One" often comes and goes, so a numeral counts if it replaces another."""
    spelled, others = (Counter(filter(_NUMERALS.__contains__, w)) for w in (ours, theirs))
    is_replaced = bool(spelled - others and others - spelled)
    return is_replaced or _NUMBER.findall(first) != _NUMBER.findall(second)


def mislead_a_model(first: str, second: str) -> bool:
    """Whether they differ in a way that moves their embeddings little, and their sense much."""
    first, second = (_NEGATED.sub(" not", text) for text in (first, second))
    ours = folded(first).split()
    theirs = folded(second).split()
    marks, others = (
        [m.lower() if m.isalpha() else m for m in _FORMAL.findall(t)] for t in (first, second)
    )
    return (
        marks != others
        or numbers_differ(first, second, ours, theirs)
        or _have_traded_places(ours, theirs)
    )


def _have_traded_places(ours: list[bytes], theirs: list[bytes]) -> bool:
    """Three words come in reverse, as in "London to Paris". A moved phrase reverses only two."""
    counts = Counter(ours)
    other_counts = Counter(theirs)
    places = {word: place for place, word in enumerate(theirs)}
    highest = middle = -1
    for place in (places[word] for word in ours if counts[word] == other_counts[word] == 1):
        if place < middle:
            return True
        if place > highest:
            highest = place
        else:
            middle = place
    return False
