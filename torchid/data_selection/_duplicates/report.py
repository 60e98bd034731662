"""What deduplication compared, dropped and kept in spite of a likeness."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._notes import printable
from ..._records.shapes import listed
from .contamination import TestSet
from .equal import conflicts
from .normal_form import CODE, INDENT
from .row_file import RowFile
from .verdicts import Verdicts

_CLOSEST, _BEFORE, _AFTER = 3, 20, 30


@dataclass(frozen=True, eq=False, repr=False)
class DuplicateReport:
    """What `deduplicate_examples` did. Print it to read it. Rows are counted from 0.

    Attributes:
        match: ``"exact"``, ``"words"`` or ``"meaning"``.
        compared: The fields that were compared.
        ignored: The other fields, each with the reason.
        dropped: (m,), the rows that were dropped as copies, in ascending order.
        kept: (m,), the kept row that each was verified against.
        similarities: (m,), how alike the least alike field of each pair is, up to 1.
        conflicts: Groups of kept rows that have the same input and different labels.
        overlap: Pairs of kept rows that are copies, but belong to different splits.
        contaminated: For each row that was dropped for containing an example of ``against``,
            that example's position and how much of it the row holds.
        closest_calls: The least alike pairs that were dropped, described for people.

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

    def __repr__(self) -> str:
        by = "exactly" if self.match == "exact" else f"by {self.match}"
        lines = [f"Compared {by}: {listed(self.compared) or 'the embeddings'}."]
        if self.ignored:
            reasons = (f"{name[:40]!r} ({why})" for name, why in list(self.ignored.items())[:20])
            lines.append(f"Ignored: {', '.join(reasons)}.")
        lines.append(f"Dropped {len(self.dropped):,} duplicate(s).")
        if self.contaminated:
            lines.append(f"Dropped {len(self.contaminated):,} row(s) that contain a test example.")
        if self.conflicts:
            first = ", ".join(map(str, self.conflicts[0][:5]))
            lines.append(
                f"Kept {len(self.conflicts):,} conflict(s), where one input has different labels. "
                f"The first is rows {first}."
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
    match: str, verdicts: Verdicts, rows: RowFile | None, test: TestSet | None
) -> DuplicateReport:
    owners, everything = verdicts.owners, np.arange(len(verdicts.owners))
    dropped = np.flatnonzero((owners != everything) & (owners >= 0))
    similarities = verdicts.similarities[dropped]
    pairs = torch.tensor(dropped), torch.tensor(owners[dropped]), torch.tensor(similarities)
    if rows is None:
        return DuplicateReport(match, [], {}, *pairs)
    least = dropped[similarities.argsort(kind="stable")[:_CLOSEST]].tolist()
    found = {} if test is None else test.found
    matched = {number for number, _ in found.values()}
    return DuplicateReport(
        match,
        rows.fields.compared,
        rows.fields.ignored,
        *pairs,
        conflicts=conflicts(rows, verdicts.kept(everything)),
        overlap=sorted((a, int(owners[b])) for a, b in verdicts.overlap.items() if owners[a] == a),
        contaminated=found,
        closest_calls=[call for row in least if (call := _describe(row, verdicts, rows))],
        _test_rows={n: row.value for n, row in test.table.rows_at(matched)} if test else {},
    )


def _describe(row: int, verdicts: Verdicts, rows: RowFile) -> str | None:
    """Where the two first differ."""
    kept = int(verdicts.owners[row])
    for (_, ours), (_, theirs) in zip(rows[row], rows[kept], strict=False):
        if isinstance(ours, str) and isinstance(theirs, str) and ours != theirs:
            pairs = enumerate(zip(ours, theirs, strict=False))
            at = next((i for i, (a, b) in pairs if a != b), min(len(ours), len(theirs)))
            start = max(at - _BEFORE, 0)
            shown = [
                "…" * (start > 0)
                + text[start : at + _AFTER].replace(CODE, "").replace(INDENT, "")
                + "…" * (len(text) > at + _AFTER)
                for text in (ours, theirs)
            ]
            similarity = verdicts.similarities[row]
            return f"{similarity:.2f}  row {row} {shown[0]!r}, for row {kept} {shown[1]!r}"
    return None
