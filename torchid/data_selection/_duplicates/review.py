"""A file in which each dropped row stands beside the row that it was dropped for."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..._data.corpus import open_rows
from ..._data.outputs import check_output
from ..._data.tables.containers import Container, RowSpool
from ..._data.tables.writing import SUFFIXES, Writer
from ..._storage.files import PathLike
from ..._storage.manifest import holds_matrix
from .._subset import Subset
from .leaves import Leaf, as_columns, column_of, leaves_of
from .report import difference

REVIEW_SUFFIXES = tuple(suffix for suffix in SUFFIXES if suffix != ".txt")
_LEAK, _NEAR = "test example", "kept: near copy"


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
        ValueError: If ``subset`` is not from `deduplicate_examples`, or ``output`` is an input.

    Example:
        >>> from torchid import data_selection
        >>> rows = ["Where is it?", "where is it?"]
        >>> kept = data_selection.deduplicate_examples(rows)
        >>> data_selection.write_dropped(rows, kept, "review.csv")
        >>> print(open("review.csv").read().strip())
        similarity,reason,index,kept,dropped_text,kept_text,difference
        1.0,copy,1,0,where is it?,Where is it?,[-Where-]{+where+} is it?
    """
    if (report := getattr(subset, "report", None)) is None:
        raise ValueError("subset has no report of duplicates. Pass deduplicate_examples' result.")
    path, table = Path(output).expanduser(), None if holds_matrix(data) else open_rows(data)
    check_output(path, "output", REVIEW_SUFFIXES, [] if table is None else table.files)
    copies = zip(
        *(t.tolist() for t in (report.similarities, report.dropped, report.kept)), strict=True
    )
    entries = [(round(s, 4), "copy", row, kept) for s, row, kept in copies]
    entries += [(round(s, 4), _LEAK, row, n) for row, (n, s) in report.contaminated.items()]
    entries.sort()
    for reason, doubts in (
        (f"kept: possible {_LEAK}", report.doubtful),
        (_NEAR, report.near_copies),
    ):
        entries += sorted(((round(s, 4), reason, a, b) for a, b, s in doubts), key=lambda e: -e[0])
    wanted = {row for entry in entries for row in entry[2:]}
    spool, places = RowSpool(), dict[int, int]()
    for position, row in () if table is None else table.rows_at(wanted):
        places[position] = spool.add(as_columns(row.value))

    def compared(row: Any) -> list[Leaf]:
        columns = {name: value for name, value in row.items() if name not in report.ignored}
        return [leaf for leaf in leaves_of(columns, ()) if column_of(leaf[0]) not in report.ignored]

    def lines() -> Iterator[dict[str, Any]]:
        for entry in entries:
            line = dict(zip(("similarity", "reason", "index", "kept"), entry, strict=True))
            if table is not None:
                ours, is_copy = spool[places[entry[2]]], _LEAK not in entry[1]
                theirs = (
                    spool[places[entry[3]]] if is_copy else as_columns(report._test_rows[entry[3]])
                )
                for name in {**ours, **theirs}:
                    line |= {f"dropped_{name}": ours.get(name), f"kept_{name}": theirs.get(name)}
                line["difference"] = difference(compared(theirs), compared(ours)) if is_copy else ""
            yield line

    review = Container(str(path), lines, len(entries))
    if not entries:
        review.extent = 0, ["similarity", "reason", "index", "kept"]
    Writer(path, review, None, escape_formulas).write(range(len(entries)))
