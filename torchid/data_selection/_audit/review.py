"""A file in which a person can check each flagged row."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..._data.corpus import UsableRows, open_rows
from ..._data.outputs import check_output
from ..._data.tables.containers import Container, RowSpool
from ..._data.tables.writing import Writer
from ..._storage.files import PathLike
from ..._storage.manifest import holds_matrix
from .._duplicates.leaves import as_columns
from .._duplicates.review import REVIEW_SUFFIXES
from .result import Audit

_OWN = ("index", "score", "reason")


def write_flagged(
    data: Any, found: Audit, output: PathLike, *, escape_formulas: bool = True
) -> None:
    """Write each flagged row, the worst first, with the reason and the rows that disagree with it.

    The columns are the row's ``index``, ``score`` and ``reason``, the ``likely`` label if there
    are labels, and each column of the data as ``row_NAME``. Then come the two nearest rows with
    another answer, as ``near1_index``, ``near1_NAME`` and so on.

    Args:
        data: What `audit_examples` was given.
        found: What it returned.
        output: The file to write. Its extension sets the format, such as .csv or .jsonl.
        escape_formulas: Whether a CSV cell that a spreadsheet would run gets an apostrophe.

    Raises:
        ValueError: If ``output`` is an input, or ``found`` is of other data.

    Example:
        >>> from torchid import data_selection
        >>> rows = [{"prompt": "Hello", "completion": "Hi"}, {"prompt": "Why?", "completion": ""}]
        >>> found = data_selection.audit_examples(None, rows, progress=False)
        >>> data_selection.write_flagged(rows, found, "review.csv")
        >>> print(open("review.csv").read().strip())
        index,score,reason,row_prompt,row_completion
        1,0.0,The answer is empty.,Why?,
    """
    path, table = Path(output).expanduser(), None
    if not holds_matrix(data):
        table = data.table if isinstance(data, UsableRows) else open_rows(data)
    check_output(path, "output", REVIEW_SUFFIXES, [] if table is None else table.files)
    if table is not None and table.extent[0] != len(found.scores):
        raise ValueError(
            f"The audit is of {len(found.scores):,} rows. Pass the data it was made of."
        )
    flagged, neighbours = found.flagged.tolist(), found.neighbours.tolist()
    spool, places = RowSpool(), dict[int, int]()
    wanted = {*flagged, *found.neighbours.unique().tolist()} - {-1}
    for position, row in () if table is None else table.rows_at(wanted):
        places[position] = spool.add(as_columns(row.value))
    has_labels = any(label is not None for label in found.likely)
    scores = found.scores[found.flagged].tolist()

    def columns_of(row: int, prefix: str) -> dict[str, Any]:
        values = spool[places[row]] if row in places else {}
        return {f"{prefix}_{name}": value for name, value in values.items()}

    def lines() -> Iterator[dict[str, Any]]:
        entries = zip(flagged, scores, found.reasons, found.likely, neighbours, strict=True)
        for row, score, reason, label, near in entries:
            line = dict(zip(_OWN, (row, round(score, 4), reason), strict=True))
            if has_labels:
                line["likely"] = sorted(label) if isinstance(label, frozenset) else label
            line |= columns_of(row, "row")
            for number, other in enumerate((each for each in near if each >= 0), 1):
                line |= {f"near{number}_index": other} | columns_of(other, f"near{number}")
            yield line

    review = Container(str(path), lines, len(flagged))
    if not flagged:
        review.extent = 0, list(_OWN)
    Writer(path, review, None, escape_formulas).write(range(len(flagged)))
