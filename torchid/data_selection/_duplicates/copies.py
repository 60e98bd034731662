"""Harmless copies and near copies. Each row is checked against the very row that is kept for it."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import chain, groupby
from operator import itemgetter

import numpy as np

from ..._messages import note
from . import harmless
from .candidates import EDGE, GRAM, CandidatePairs
from .guards import numbers_differ
from .leaves import Leaf
from .row_file import RowFile
from .verdicts import Verdicts
from .words import folded, grams
from .workers import in_parallel

# A passage that so many rows hold is a template. Fewer rows may be one text with other footers.
_TEMPLATE_ROWS = 50
# Each field that differs must have this share of its words in common, whatever the others have.
_LEAST_IN_A_FIELD = 0.5
_WITNESSES = 4
_PAIRS_A_TASK = 256
# From a row and a kept one, their likeness, or 0 if the row is to stay.
PairJudge = Callable[[int, int], float]


class Copies:
    """``order`` holds rows that are not equal, the one to keep first."""

    def __init__(self, rows: RowFile, order: np.ndarray, threshold: float) -> None:
        self.rows = rows
        self.fields = rows.fields
        self.threshold = threshold
        order = order[~np.isin(order, rows.empty)]
        self.shared = rows.shared_text(order, _TEMPLATE_ROWS)
        passages = self.shared.passages
        self._shared = {gram for text in passages for gram in grams(folded(text).split(), GRAM)}
        self._candidates = CandidatePairs(rows, order, passages, threshold)
        self._pairs = self._candidates.pairs()

    def drop_harmless(self, verdicts: Verdicts) -> list[tuple[int, int, float]]:
        """Returns the near copies that are left, each with its kept row and their likeness."""
        self._drop(verdicts, self._with_witnesses(self._ahead(self._are_harmless, verdicts)))
        near = Verdicts(verdicts.owners.copy(), verdicts.similarities.copy())
        self._drop(near, self._ahead(self._nearness, near))
        rows = np.flatnonzero(near.owners != verdicts.owners).tolist()
        return [(row, int(near.owners[row]), float(near.similarities[row])) for row in rows]

    def drop_near(self, verdicts: Verdicts) -> None:
        if self.shared:
            note(f"The overlap leaves out {self.shared.describe()}.")
        nearness = self._ahead(self._nearness, verdicts)
        is_harmless = self._with_witnesses(self._are_harmless)
        self._drop(verdicts, lambda row, kept: nearness(row, kept) or is_harmless(row, kept))
        found = verdicts.similarities[verdicts.copies()]
        chances = self._candidates.chance_of_finding(found)
        if len(found):
            verdicts.recall = len(found) / float((1 / chances).sum())
        else:
            verdicts.recall = 1.0

    def _ahead(self, judge: PairJudge, verdicts: Verdicts) -> PairJudge:
        """The same judge, which has seen each row's likeliest pair on all cores at once."""
        later, earlier = (np.array(each, np.int64) for each in self._pairs)
        firsts = (np.diff(later, prepend=-1) != 0) & (verdicts.owners[later] == later)
        pairs = np.stack([later[firsts], verdicts.owners[earlier[firsts]]], 1)
        tasks = np.split(pairs, range(_PAIRS_A_TASK, len(pairs), _PAIRS_A_TASK))
        found = in_parallel(lambda task: [judge(*pair) for pair in task.tolist()], tasks)
        partners = np.full(self.rows.count, -1)
        partners[pairs[:, 0]] = pairs[:, 1]
        values = np.zeros(self.rows.count)
        values[pairs[:, 0]] = list(chain.from_iterable(found))
        return lambda row, kept: values[row] if partners[row] == kept else judge(row, kept)

    def _drop(self, verdicts: Verdicts, judge: PairJudge) -> None:
        owners = verdicts.owners
        splits = self.rows.splits
        for row, pairs in groupby(zip(*self._pairs, strict=True), itemgetter(0)):
            if owners[row] != row:
                continue
            for kept in dict.fromkeys(int(owners[owners[earlier]]) for _, earlier in pairs):
                similarity = judge(row, kept)
                if not similarity:
                    continue
                if splits[row] == splits[kept]:
                    verdicts.record(row, kept, similarity)
                    break
                verdicts.overlap[row] = kept

    def _with_witnesses(self, are_harmless: PairJudge) -> PairJudge:
        """A text in lower case must not stand for both "5 mW" and "5 MW"."""
        recased: dict[int, list[int]] = defaultdict(list)

        def is_harmless(row: int, kept: int) -> bool:
            if not all(are_harmless(row, other) for other in (kept, *recased.get(kept, ()))):
                return False
            recased[kept] = [*recased[kept][1 - _WITNESSES :], row]
            return True

        return is_harmless

    def _are_harmless(self, row: int, other: int) -> bool:
        ours, theirs = self.rows[row], self.rows[other]
        for name, first, second in differing(ours, theirs):
            if name is None or not self.fields[name].is_input:
                return False
            if not harmless.differ_harmlessly(first, second):
                return False
        return True

    def _nearness(self, row: int, kept: int) -> float:
        ours = self.fields.without_references(self.rows[row])
        theirs = self.fields.without_references(self.rows[kept])
        return self._overlap(ours, theirs) or self._share_without_slips(ours, theirs)

    def _share_without_slips(self, ours: list[Leaf], theirs: list[Leaf]) -> float:
        """In a short text, one mistyped word changes too many 3-grams for the overlap."""
        share = 1.0
        for name, first, second in differing(ours, theirs):
            if name is None or not self.fields[name].is_input:
                return 0
            found = harmless.share_without_slips(first, second, self._candidates.holders)
            share = min(share, found)
        if share == 1:
            return 0  # No slip: whether they are copies is for `_is_harmless` to say.
        return share

    def _overlap(self, ours: list[Leaf], theirs: list[Leaf]) -> float:
        """The share of the rows' own 3-grams that both hold, or 0 if they are no near copies."""
        common = 0
        total = 0
        changed = False
        for name, first, second in differing(ours, theirs):
            if name is None:
                return 0
            if self.fields.is_fixed(name, first) or self.fields.is_fixed(name, second):
                unwrapped = (re.sub(r"\n(?=\S)", " ", text) for text in (first, second))
                if not (self.fields[name].is_input and harmless.differ_harmlessly(*unwrapped)):
                    return 0
                continue
            words, others = ((EDGE + folded(text) + EDGE).split() for text in (first, second))
            if numbers_differ(first, second, words, others):
                return 0
            own, other = (set(grams(each, GRAM)) - self._shared for each in (words, others))
            held, other_held = ({gram[1] for gram in each} for each in (own, other))
            if len(held & other_held) < _LEAST_IN_A_FIELD * len(held | other_held):
                return 0
            both = len(own & other)
            changed = changed or words != others
            common += both
            total += len(own) + len(other) - both
        if not changed:
            return 1
        for (name, text), (_, other_text) in zip(ours, theirs, strict=True):
            if (
                text == other_text
                and isinstance(text, str)
                and not self.fields.is_fixed(name, text)
            ):
                both = len(set(grams(folded(text).split(), GRAM)) - self._shared)
                common += both
                total += both
        if common >= self.threshold * total:
            return common / total
        return 0


def differing(ours: list[Leaf], theirs: list[Leaf]) -> Iterator[tuple[str | None, str, str]]:
    """Each field's name and texts. None for a name says that the rows are distinct outright."""
    if len(ours) != len(theirs):
        yield None, "", ""
        return
    seen: set[str] = set()
    for (name, first), (other_name, second) in zip(ours, theirs, strict=True):
        if name == other_name and first == second:
            continue
        # A text that has moved to another field, as a chosen and a rejected answer may, counts.
        if (
            name != other_name
            or isinstance(first, bytes)
            or isinstance(second, bytes)
            or (second in seen)
        ):
            yield None, "", ""
        elif harmless.composed(first) != harmless.composed(second):
            seen.add(first)
            yield name, first, second
