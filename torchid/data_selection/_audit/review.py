"""A file in which a person can check each flagged row."""

from collections.abc import Iterator
from typing import Any

from ..._data.corpus import Corpus
from ..._data.outputs import Outputs
from ..._storage.files import PathLike
from .result import Audit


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
        ValueError: If ``output`` is an input or may hold notes, or ``found`` is of other data.

    Example:
        >>> from torchid import data_selection
        >>> rows = [{"prompt": "Hello", "completion": "Hi"}, {"prompt": "Why?", "completion": ""}]
        >>> found = data_selection.audit_examples(None, rows, progress=False)
        >>> data_selection.write_flagged(rows, found, "review.csv")
        >>> print(open("review.csv").read().strip())
        index,score,reason,row_prompt,row_completion
        1,0.0,The answer is empty.,Why?,
    """
    corpus = Corpus.open(data)
    file = Outputs(corpus.inputs).review("output", output)
    if corpus.total != len(found.scores):
        raise ValueError(
            f"The audit is of {len(found.scores):,} rows. Pass the data it was made of."
        )
    flagged = found.flagged.tolist()
    scores = found.scores[found.flagged].tolist()
    neighbours = found.neighbours.tolist()
    row_at = corpus.fetch({*flagged, *found.neighbours.unique().tolist()} - {-1})
    has_labels = any(label is not None for label in found.likely)

    def columns_of(row: int, prefix: str) -> dict[str, Any]:
        return {f"{prefix}_{name}": value for name, value in row_at(row).items()}

    def lines() -> Iterator[dict[str, Any]]:
        for place, row in enumerate(flagged):
            line = {"index": row, "score": round(scores[place], 4), "reason": found.reasons[place]}
            if has_labels:
                label = found.likely[place]
                if isinstance(label, frozenset):
                    line["likely"] = sorted(label)
                else:
                    line["likely"] = label
            line |= columns_of(row, "row")
            others = [other for other in neighbours[place] if other >= 0]
            for number, other in enumerate(others, 1):
                line[f"near{number}_index"] = other
                line |= columns_of(other, f"near{number}")
            yield line

    file.write_rows(lines, len(flagged), ["index", "score", "reason"], escape_formulas)
