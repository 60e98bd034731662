"""A file in which each dropped row stands beside the row that it was dropped for."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from ..._data.corpus import Corpus
from ..._data.outputs import Outputs
from ..._data.records.conversion import as_columns
from ..._storage.files import PathLike
from .._subset import Subset
from .leaves import Leaf, column_of, leaves_of
from .report import DuplicateReport, difference

_LEAK = "test example"
_COLUMNS = ["similarity", "reason", "index", "kept"]


class _Pair(NamedTuple):
    similarity: float
    reason: str
    row: int
    kept: int  # The row that it is a copy of, or the test example.


def write_dropped(
    data: Any, subset: Subset, output: PathLike, *, escape_formulas: bool = True
) -> None:
    """Write each dropped row beside its kept one, and then the rows that were kept in doubt.

    The columns are ``similarity``, ``reason``, the positions ``index`` and ``kept``, for each
    column of the data ``dropped_NAME`` and ``kept_NAME``, and ``difference``, which marks the
    words that differ. Dropped rows have the reason ``copy`` or ``test example``, and the least
    alike comes first. Kept ones have ``kept: possible test example`` or ``kept: near copy``. For a
    test example, ``kept`` is its position in its own file.

    Args:
        data: What `deduplicate_examples` was given.
        subset: What it returned.
        output: The file to write. Its extension sets the format, such as .csv or .jsonl.
        escape_formulas: Whether a CSV cell that a spreadsheet would run gets an apostrophe.

    Raises:
        ValueError: If ``subset`` is not from `deduplicate_examples`, or ``output`` is an input
            or may hold notes.

    Example:
        >>> from torchid import data_selection
        >>> rows = ["Where is it?", "where is it?"]
        >>> kept = data_selection.deduplicate_examples(rows)
        >>> data_selection.write_dropped(rows, kept, "review.csv")
        >>> print(open("review.csv").read().strip())
        similarity,reason,index,kept,dropped_text,kept_text,difference
        1.0,copy,1,0,where is it?,Where is it?,[-Where-]{+where+} is it?
    """
    report = getattr(subset, "report", None)
    if report is None:
        raise ValueError("subset has no report of duplicates. Pass deduplicate_examples' result.")
    corpus = Corpus.open(data)
    file = Outputs(corpus.inputs).review("output", output)
    pairs = _pairs_in(report)
    row_at = corpus.fetch({row for pair in pairs for row in (pair.row, pair.kept)})

    def compared(row: Any) -> list[Leaf]:
        columns = {name: value for name, value in row.items() if name not in report.ignored}
        return [leaf for leaf in leaves_of(columns, ()) if column_of(leaf[0]) not in report.ignored]

    def side_by_side(pair: _Pair) -> dict[str, Any]:
        ours = row_at(pair.row)
        if _LEAK in pair.reason:
            theirs = as_columns(report._test_rows[pair.kept])
            marked = ""
        else:
            theirs = row_at(pair.kept)
            marked = difference(compared(theirs), compared(ours))
        columns = {}
        for name in {**ours, **theirs}:
            columns[f"dropped_{name}"] = ours.get(name)
            columns[f"kept_{name}"] = theirs.get(name)
        return columns | {"difference": marked}

    def lines() -> Iterator[dict[str, Any]]:
        for pair in pairs:
            line = dict(zip(_COLUMNS, pair, strict=True))
            if corpus.table is not None:
                line |= side_by_side(pair)
            yield line

    file.write_rows(lines, len(pairs), _COLUMNS, escape_formulas)


def _pairs_in(report: DuplicateReport) -> list[_Pair]:
    """The dropped rows, the least alike first. Then those kept in doubt, the most alike first."""
    pairs = []
    copies = zip(report.dropped.tolist(), report.kept.tolist(), strict=True)
    for (row, kept), similarity in zip(copies, report.similarities.tolist(), strict=True):
        pairs.append(_Pair(round(similarity, 4), "copy", row, kept))
    for row, (example, similarity) in report.contaminated.items():
        pairs.append(_Pair(round(similarity, 4), _LEAK, row, example))
    pairs.sort()
    doubts = {f"kept: possible {_LEAK}": report.doubtful, "kept: near copy": report.near_copies}
    for reason, found in doubts.items():
        own = [_Pair(round(similarity, 4), reason, row, kept) for row, kept, similarity in found]
        pairs += sorted(own, key=lambda pair: -pair.similarity)
    return pairs
