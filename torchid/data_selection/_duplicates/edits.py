"""Whether one text is another but for a few changed words or a footer."""

import re
from itertools import compress, count
from operator import ne
from typing import NamedTuple

from .guards import bare, contradict
from .ngrams import GRAM, SharedWords, grams_of
from .normal_form import CHINESE_LIKE, CODE, THAI_LIKE, beyond_ascii

# Of 3-grams that both texts hold and few others do: the least, and how many excuse an edit.
LEAST_EVIDENCE, _EVIDENCE_AN_EDIT = 40, 25
# Past the first few edits, each needs far more: a form letter differs in several names.
_FIRST_EDITS, _EVIDENCE_A_LATER_EDIT = 3, 200
LEAST_SIMILARITY, _LONGEST_FOOTER = 0.75, 40
# How many characters make a word, where each stands alone.
_SCRIPTS = ((re.compile(f"[{THAI_LIKE}]"), 4.0), (re.compile(f"[{CHINESE_LIKE}]"), 1.5))
_NO_FOOTER = re.compile(r"[?？]|\b(answer|label|output|response|solution|question)s?\b")
_COPYRIGHT_YEARS = re.compile(r"(©|copyright)\D{0,40}?(19|20)\d\d([-–](19|20)?\d\d)?\b")


class Likeness(NamedTuple):
    similarity: float
    places: tuple[int, ...] = ()  # Of the kept text's words that were changed.


def likeness(kept: str, other: str, field: str, shared: SharedWords) -> Likeness | None:
    """Of two normal forms, or None if they are not copies. Shared text never counts in favour."""
    if kept == other:
        return Likeness(1.0)
    if kept.startswith(CODE) or other.startswith(CODE):
        return None
    first, second = kept.split(" "), other.split(" ")
    scale = _characters_a_word(kept, len(first))
    if min(len(first), len(second)) < LEAST_EVIDENCE * scale:
        return None
    most = _FIRST_EDITS + len(first) // _EVIDENCE_A_LATER_EDIT
    if (aligned := _align(first, second, scale, most)) is None:
        return None
    edits, end, footer = aligned
    if not _is_footer(footer, scale, shared):
        return None
    if _change_the_sense(first, edits, shared.vocabularies.get(field, frozenset())):
        return None
    grams = grams_of(first[:end])
    is_evidence, differing = ~shared.holds(grams), len(footer)
    for place, old, new in edits:
        is_evidence[max(place - GRAM + 1, 0) : place + len(old)] = False
        differing += len(old) + len(new) + 2 * (GRAM - 1)
    evidence = len(set(grams[is_evidence].tolist()))
    similarity = evidence / (evidence + differing)
    needed = scale * max(LEAST_EVIDENCE, _EVIDENCE_AN_EDIT * len(edits))
    if evidence < needed or similarity < LEAST_SIMILARITY:
        return None
    return Likeness(similarity, tuple(place for place, _, _ in edits))


Edit = tuple[int, list[str], list[str]]  # Where in the first text, its words, and the second's.


def _align(
    first: list[str], second: list[str], scale: float, most: int
) -> tuple[list[Edit], int, list[str]] | None:
    """The edits, where the first text's common part ends, and what either has after it."""
    width = int(2 * scale)
    # One word may become another, be split in two, come or go.
    steps = [(a, b) for a in range(width + 1) for b in range(width + 1) if a + b]
    if scale == 1:
        steps = [(1, 1), (1, 0), (0, 1), (1, 2), (2, 1)]
    steps.sort(key=max)
    edits, i, j = list[Edit](), 0, 0
    while True:
        differing = compress(count(), map(ne, first[i:], second[j:]))
        same = next(differing, min(len(first) - i, len(second) - j))
        i, j = i + same, j + same
        if i == len(first) or j == len(second):
            return edits, i, first[i:] + second[j:]
        has_moved_space = "".join(first[i : i + 2]) == "".join(second[j : j + 2])
        fitting = (
            (a, b)
            for a, b in [*steps, *[(2, 2)] * has_moved_space]
            if first[i + a : i + a + GRAM] == second[j + b : j + b + GRAM]
        )
        if len(edits) == most or (step := next(fitting, None)) is None:
            return None
        edits.append((i, first[i : i + step[0]], second[j : j + step[1]]))
        i, j = i + step[0], j + step[1]


def _change_the_sense(first: list[str], edits: list[Edit], vocabulary: frozenset[str]) -> bool:
    removed, added = set[str](), set[str]()
    for place, old, new in edits:
        ours, theirs = bare(old), bare(new)
        # As in "sentiment: good", a last word that ends no sentence, or "(a)" for "(b)".
        is_verdict = place >= len(first) - 2 and any(
            w.endswith(":") for w in first[place - 2 : place]
        )
        is_verdict |= place + len(old) == len(first) and ours[-1:] == old[-1:] != []
        is_letter = all(len(w) == 1 and w[0].isascii() and len(w[0]) == 1 for w in (ours, theirs))
        is_in_vocabulary = vocabulary.issuperset(old + new)
        if (
            contradict(old, new)
            or is_in_vocabulary
            or (ours != theirs and (is_verdict or is_letter))
        ):
            return True
        removed |= set(ours) - set(theirs)
        added |= set(theirs) - set(ours)
    return not removed.isdisjoint(added)  # Words changed places.


def _is_footer(words: list[str], scale: float, shared: SharedWords) -> bool:
    """A question or an answer is more content, unless many rows end with the very same."""
    text = " ".join(words)
    has_number = any(map(str.isdigit, _COPYRIGHT_YEARS.sub("", text)))
    if len(words) > _LONGEST_FOOTER * scale or has_number:
        return False
    if _NO_FOOTER.search(text) is None:
        return True
    return len(words) > GRAM and ":" not in text and bool(shared.holds(grams_of(words)).all())


def _characters_a_word(text: str, words: int) -> float:
    for script, characters in _SCRIPTS:
        if 2 * len(script.findall(beyond_ascii(text))) > words:
            return characters
    return 1.0
