"""What deduplication compared, dropped and kept in spite of a likeness."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from difflib import SequenceMatcher
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._data.records.shapes import listed
from ..._messages import printable
from .contamination import TestSet
from .leaves import Leaf, column_of
from .row_file import RowFile
from .verdicts import Verdicts, firsts
from .words import common_start

_CLOSEST = 3
_AROUND = 6
_MOST_ALIGNED = 2000
_MOST_SHOWN = 160
_PIECE = re.compile(r"\w{1,20}|\s+|.")


@dataclass(frozen=True, eq=False, repr=False)
class DuplicateReport:
    """What `deduplicate_examples` did. Print it to read it. Rows are counted from 0.

    Attributes:
        match: ``"exact"``, ``"words"``, ``"near"`` or ``"meaning"``.
        compared: The fields that were compared.
        ignored: The other fields, each with the reason.
        dropped: (m,), the rows that were dropped as copies, in ascending order.
        kept: (m,), the kept row that each was verified against.
        similarities: (m,), how alike each pair is, up to 1.
        conflicts: Groups of kept rows that have the same input and other labels or answers.
        overlap: Pairs of kept rows that are copies, but belong to different splits.
        contaminated: For each row that was dropped for containing an example of ``against``,
            that example's position and how much of it the row holds.
        closest_calls: The least alike pairs that were dropped, described for people.
        near_copies: Under ``"words"``, the kept rows that ``"near"`` would drop. Each comes with
            the row that would be kept for it, and their overlap.
        looked_for: The fields of ``against`` that were looked for.
        doubtful: Kept rows that may contain an example of ``against``, each with that example's
            position and how much of it the row holds.

    Example:
        >>> from torchid import data_selection
        >>> rows = [{"text": "Hi there", "label": label} for label in (0, 1, 1)]
        >>> report = data_selection.deduplicate_examples(rows).report
        >>> report.dropped.tolist(), report.conflicts
        ([2], [[0, 1]])
    """

    match: str
    compared: list[str]
    ignored: dict[str, str]
    dropped: Tensor
    kept: Tensor
    similarities: Tensor
    conflicts: list[list[int]] = field(default_factory=list)
    overlap: list[tuple[int, int]] = field(default_factory=list)
    contaminated: dict[int, tuple[int, float]] = field(default_factory=dict)
    closest_calls: list[str] = field(default_factory=list)
    _test_rows: dict[int, Any] = field(default_factory=dict)
    # These defaults belong to the class, so that a report which was pickled without them has them.
    near_copies: Sequence[tuple[int, int, float]] = ()
    looked_for: Sequence[str] = ()
    doubtful: Sequence[tuple[int, int, float]] = ()
    _conflicting_fields: Sequence[str] = ()

    def __repr__(self) -> str:
        by = {"exact": "exactly", "near": "by overlap"}.get(self.match, f"by {self.match}")
        lines = [f"Compared {by}: {listed(self.compared) or 'the embeddings'}."]
        if self.ignored:
            reasons = (f"{name[:40]!r} ({why})" for name, why in list(self.ignored.items())[:20])
            lines.append(f"Ignored: {', '.join(reasons)}.")
        lines.append(f"Dropped {len(self.dropped):,} duplicate(s).")
        if self.match in ("near", "meaning") and len(self.dropped):
            lines[-1] += " This match is lossy: some of them may say something else."
        if self.near_copies:
            lines.append(
                f"Kept {len(self.near_copies):,} near copies, which --match near would drop. "
                "--dropped lists them, with their differences."
            )
        if self.looked_for:
            lines.append(
                f"Dropped {len(self.contaminated):,} row(s) that contain a test example's "
                f"{listed(self.looked_for)}. --against-column looks for another field."
            )
        if self.doubtful:
            lines.append(
                f"Kept {len(self.doubtful):,} row(s) that may contain one. --dropped lists them."
            )
        if self.conflicts:
            first = ", ".join(map(str, self.conflicts[0][:5]))
            lines.append(
                f"Kept {len(self.conflicts):,} conflict(s), where one input has different labels "
                f"or answers. The first is rows {first}, in {listed(self._conflicting_fields)}."
            )
        if self.overlap:
            lines.append(
                f"Kept {len(self.overlap):,} row(s) that overlap with another split. The first "
                f"is row {self.overlap[0][0]}, a copy of row {self.overlap[0][1]}."
            )
        if self.closest_calls:
            lines += ["Closest calls:", *(f"  {call}" for call in self.closest_calls)]
        return "\n".join(map(printable, lines))


def report_on(
    match: str,
    verdicts: Verdicts,
    rows: RowFile | None = None,
    test: TestSet | None = None,
    near_copies: Sequence[tuple[int, int, float]] = (),
) -> DuplicateReport:
    owners = verdicts.owners
    dropped = verdicts.copies()
    similarities = verdicts.similarities[dropped]
    pairs = torch.tensor(dropped), torch.tensor(owners[dropped]), torch.tensor(similarities)
    if rows is None:
        return DuplicateReport(match, [], {}, *pairs)
    calls = [
        f"{verdicts.similarities[row]:.2f}  row {row}, for row {owners[row]}: {shown[:_MOST_SHOWN]}"
        for row in dropped[similarities.argsort(kind="stable")[:_CLOSEST]]
        if (shown := difference(rows[owners[row]], rows[row]))
    ]
    if test is None:
        found = {}
        doubtful = {}
    else:
        found = test.found
        doubtful = test.doubtful
    matched = {number for number, _ in (*found.values(), *doubtful.values())}
    conflicts = _conflicts(rows, verdicts.kept(np.arange(len(owners))))
    if conflicts:
        first, second = map(set, rows.each(conflicts[0][:2]))
    else:
        first = set()
        second = set()
    return DuplicateReport(
        match,
        rows.fields.compared,
        rows.fields.ignored,
        *pairs,
        conflicts=conflicts,
        overlap=sorted((a, int(owners[b])) for a, b in verdicts.overlap.items() if owners[a] == a),
        contaminated=found,
        closest_calls=calls,
        _test_rows={n: row.value for n, row in test.table.rows_at(matched)} if test else {},
        near_copies=near_copies,
        looked_for=list(test.looked_for) if test else (),
        doubtful=[(row, *each) for row, each in sorted(doubtful.items()) if owners[row] == row],
        _conflicting_fields=sorted({column_of(name) for name, _ in first ^ second}),
    )


def difference(kept: list[Leaf], other: list[Leaf]) -> str:
    """As git marks words: [-the kept row's-] and {+the other's+}, with a few around them."""
    found = []
    for (_, ours), (_, theirs) in zip(kept, other, strict=False):
        if isinstance(ours, str) and isinstance(theirs, str) and ours != theirs:
            old = _PIECE.findall(ours)
            new = _PIECE.findall(theirs)
            start = max(common_start(old, new) - _AROUND, 0)
            old, new = (each[start : start + _MOST_ALIGNED] for each in (old, new))
            for group in SequenceMatcher(None, old, new).get_grouped_opcodes(_AROUND):
                parts = [_marked(kind, old[a:b], new[c:d]) for kind, a, b, c, d in group]
                found.append("".join(parts).replace("\n", "⏎"))
    return " … ".join(found)


def _marked(kind: str, lost: list[str], added: list[str]) -> str:
    if kind == "equal":
        return "".join(lost)
    text = ""
    if lost:
        text += "[-" + "".join(lost) + "-]"
    if added:
        text += "{+" + "".join(added) + "+}"
    return text


def _conflicts(rows: RowFile, kept: np.ndarray) -> list[list[int]]:
    leaders = firsts(kept, rows.inputs, rows.splits)
    differs = (rows.digests[leaders] != rows.digests[kept]).any(1)
    groups: dict[int, list[int]] = {}
    for leader, row in zip(leaders[differs].tolist(), kept[differs].tolist(), strict=True):
        groups.setdefault(leader, [leader]).append(row)
    return sorted(groups.values())
