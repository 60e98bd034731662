"""The short list of differences that change nothing, and the slips that only look harmless."""

import re
import unicodedata
from collections.abc import Callable

import regex

from .words import common_start, folded, is_short

# How many distinct rows hold a word.
Holders = Callable[[str], int]
_LETTERS = regex.compile(r"([\p{L}\p{M}]+)")
_CODE = re.compile(r"[{}\\|`=_<>]|\w\(|(?:^| )--?[A-Za-z]|[$%][A-Za-z]")
_LOOSE = regex.compile(r"(?<=\S)\p{Zs}(?<! )\p{Zs}*|(?<=\S) \p{Zs}+")
_LOOSE_IN_CODE = re.compile(r"""("[^"]*"|'[^']*')|(?<=\S)  +""")
_BEFORE_A_STOP = re.compile(r"(?<=[^\W\d]) (?=[,.;:!?](?: |$))")
_A_WORD = regex.compile(r"\p{L}\p{M}*\p{L}")
_CODE_BEFORE = re.compile(r"(?:[{\\`=_<$%@#]|\s--?)$")
_CODE_AFTER = re.compile(r"[}`=_>(]")
_SENTENCE_END = re.compile(r"[.!?]\s+$")
_GOES_ON = re.compile(r"['’]|,? [\d\"'“(]* ?")
# A spelling is the right one if so many rows hold it. The other row of the pair is among them.
_KNOWN = 4
# Without that proof, a slip counts only inside a word of so many letters, in a text of so many.
_LONG_WORD = 5
_LONG_TEXT = 20


def composed(text: str) -> str:
    """Unicode form and line endings. Not NFKC, which would make x² the same as x2."""
    return unicodedata.normalize("NFC", text).replace("\r\n", "\n")


def differ_harmlessly(first: str, second: str) -> bool:
    return _similarity(first, second, holders=None) == 1


def share_without_slips(first: str, second: str, holders: Holders) -> float:
    """The share of words that agree, if the others look mistyped. Otherwise it is 0.

    This makes only a near copy, since no rule can tell "Iran" from a slip of "Iraq".
    """
    return _similarity(first, second, holders)


def _similarity(first: str, second: str, holders: Holders | None) -> float:
    if len(folded(first).split()) != len(folded(second).split()):
        return 0
    # Most pairs need no respacing, which is the slowest step.
    for prepared in (composed, _respaced):
        first = prepared(first)
        second = prepared(second)
        if first == second:
            return 1
        ours = _LETTERS.split(f" {first}")
        theirs = _LETTERS.split(f" {second}")
        if ours[::2] == theirs[::2]:
            break
    else:
        return 0
    places = [i for i in range(1, len(ours), 2) if ours[i] != theirs[i]]
    if any(_CODE_BEFORE.search(ours[i - 1][-4:]) or _CODE_AFTER.match(ours[i + 1]) for i in places):
        return 0
    typos = [i for i in places if ours[i].casefold() != theirs[i].casefold()]
    if typos and (
        holders is None or is_short(first) or not _are_typos(ours, theirs, typos, holders)
    ):
        return 0
    recased = sorted(set(places) - set(typos))
    if not (_start_sentences(ours, theirs, recased) or _is_restyled(ours, theirs, recased)):
        return 0
    return 1 - len(typos) / (len(ours) // 2)


def _respaced(text: str) -> str:
    """Line breaks, indentation, tabs, a grid's columns and quoted code are layout, and stay."""
    lines = text.rstrip().lstrip("\n").split("\n")
    return "\n".join(map(_respaced_line, lines if len(lines) > 1 else [lines[0].lstrip()]))


def _respaced_line(line: str) -> str:
    line = line.rstrip()
    if _CODE.search(line):
        return _LOOSE_IN_CODE.sub(lambda found: found[1] or " ", line)
    if _A_WORD.search(line):
        return _BEFORE_A_STOP.sub("", _LOOSE.sub(" ", line))
    return line


def _start_sentences(ours: list[str], theirs: list[str], places: list[int]) -> bool:
    """The lists hold words at their odd places, and what is between them at the even ones."""
    return all(
        ((i, ours[0]) == (1, " ") or _SENTENCE_END.search(ours[i - 1][-8:]))
        and ours[i][1:] == theirs[i][1:]
        and _GOES_ON.fullmatch(ours[i + 1])
        for i in places
    )


def _is_restyled(ours: list[str], theirs: list[str], places: list[int]) -> bool:
    """One text was put into lower, upper or title case, which a lone CO for Co is not."""
    if len(places) < 2 or not any(" " in between for between in ours[2:-1:2]):
        return False
    for own in (ours, theirs):
        words = [own[i] for i in places]
        is_lowered = len(places) > 2 or (places[0] == 1 and "".join(own).islower())
        if is_lowered and all(map(str.islower, words)):
            return True
        is_raised = any(all(map(test, words)) for test in (str.isupper, str.istitle))
        if is_raised and 4 * len(places) >= len(own) - 1:  # Half of the words.
            return True
    return False


def _are_typos(ours: list[str], theirs: list[str], places: list[int], holders: Holders) -> bool:
    def is_typo(wrong: list[str], right: list[str], place: int) -> bool:
        slip = wrong[place].casefold()
        word = right[place].casefold()
        kind = kind_of_slip(slip, word)
        # A word after a number may be its unit.
        if kind is None or wrong[place - 1].rstrip()[-1:].isdigit() or len(word) < 3:
            return False
        if holders(slip) != 1 or wrong.count(wrong[place]) > 1:
            return False
        is_long = len(word) >= _LONG_WORD and len(wrong) > 2 * _LONG_TEXT
        return holders(word) >= _KNOWN or (kind == "inner" and is_long)

    return all(is_typo(ours, theirs, i) or is_typo(theirs, ours, i) for i in places)


def kind_of_slip(slip: str, word: str) -> str | None:
    """A changed letter, or a slip at either end, gives another real word far more often."""
    start = common_start(slip, word)
    end = common_start(slip[start:][::-1], word[start:][::-1])
    added = slip[start : len(slip) - end]
    lost = word[start : len(word) - end]
    if len(added) == len(lost) == 1:
        return "changed"
    if len(added + lost) != 1 and not (len(added) == 2 and added == lost[::-1]):
        return None
    if start and end:
        return "inner"
    # A letter before or after a whole word, as in "atypical" or "eighty", is an affix.
    if lost or slip == word + word[-1]:
        return "outer"
    return None
