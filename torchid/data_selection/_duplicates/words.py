"""A text's words in any script, without case or punctuation. They find and measure likeness."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import compress, count
from operator import ne
from typing import TypeVar

import regex

T = TypeVar("T")
# A text of at most this many words may be a label, a name or a short answer.
SHORT = 5
# These scripts have no spaces, so each character stands alone, as a symbol does.
_THAI_LIKE = r"\p{Thai}\p{Lao}\p{Khmer}\p{Mymr}\p{Tibt}"
_KANA = r"\p{Hira}\p{Kana}"
ALONE = rf"{_THAI_LIKE}{_KANA}\p{{Han}}\p{{S}}"
_SHARES_OF_A_WORD = {
    regex.compile(f"[{_THAI_LIKE}]"): 0.2,
    regex.compile(f"[{_KANA}]"): 0.4,
    regex.compile(r"\p{Han}"): 0.5,
}
_BREAK = regex.compile(rf"[\p{{P}}\p{{Z}}\p{{C}}]|([{ALONE}])")
_BEYOND_ASCII = re.compile(r"[^\x00-\x7f]+")
_ASCII = bytes(b if b > 127 or chr(b).isalnum() else 32 for b in range(256)).lower()


def folded(text: str) -> bytes:
    """The words, between one or more spaces."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).casefold()
        text = _BEYOND_ASCII.sub(lambda found: _spaced(found[0]), text)
    return text.encode().translate(_ASCII)


def length_of(text: str) -> float:
    """In words, on one scale for every script."""
    words: float = len(folded(text).split())
    for script, share in () if text.isascii() else _SHARES_OF_A_WORD.items():
        words -= (1 - share) * len(script.findall(unicodedata.normalize("NFKC", text)))
    return words


def is_short(value: str | bytes) -> bool:
    return isinstance(value, bytes) or (len(value) < 200 and length_of(value) <= SHORT)


def common_start(first: Sequence[T], second: Sequence[T]) -> int:
    return next(compress(count(), map(ne, first, second)), min(len(first), len(second)))


def grams(words: Sequence[T], size: int) -> Iterator[tuple[T, ...]]:
    return zip(*(words[start:] for start in range(size)), strict=False)


@lru_cache(1 << 14)
def _spaced(run: str) -> str:
    return _BREAK.sub(lambda found: f" {found[1] or ''} ", run)
