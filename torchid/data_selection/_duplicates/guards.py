"""Differences that are small and yet change what a text says."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from unicodedata import category

from .normal_form import INDENT

_CANDIDATES = re.compile(rf"{INDENT}+\S*|\d+(?:[.,]\d+)*|(?<!\w)-|[^\w\s-]")
_HARMLESS = frozenset(",.;:!?'\"()‘’“”–—…&/，。、！？：；")
_POLAR = frozenset(
    "no not never none nor neither cannot without yes true false 不 没 沒 无 無 非 未".split()  # noqa: SIM905
)
_NUMERALS = frozenset(
    "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen "  # noqa: SIM905
    "fifteen sixteen seventeen eighteen nineteen twenty thirty forty fifty sixty seventy eighty "
    "ninety hundred thousand million billion half twice dozen first second third fourth fifth "
    "零 一 二 两 三 四 五 六 七 八 九 十 百 千 万".split()
)
_PUNCTUATION = "".join(_HARMLESS)


def numbers_and_symbols(text: str) -> list[str]:
    """In order: numbers, signs, operators, emoji and indentation."""
    return [found for found in _CANDIDATES.findall(text) if _matters(found)]


@lru_cache(4096)
def _matters(found: str) -> bool:
    return found not in _HARMLESS and category(found[0])[0] != "M"


def bare(words: Sequence[str]) -> list[str]:
    return [word.strip(_PUNCTUATION) for word in words]


def contradict(first: Sequence[str], second: Sequence[str]) -> bool:
    """Whether two lists of words differ in a number, a symbol or a negation."""
    if numbers_and_symbols(" ".join(first)) != numbers_and_symbols(" ".join(second)):
        return True
    first, second = bare(first), bare(second)
    if _polar(first) != _polar(second):
        return True
    # "One" often comes and goes, so only a numeral that replaces another counts.
    ours, theirs = ([word for word in words if word in _NUMERALS] for words in (first, second))
    return bool(ours and theirs) and ours != theirs


def _polar(words: Sequence[str]) -> Counter[str]:
    spelled = ("not" if w.endswith(("n't", "n’t")) or w == "cannot" else w for w in words)
    return Counter(word for word in spelled if word in _POLAR)
