"""A subset's rows as a file."""

from collections.abc import Sequence
from typing import Any

from .._data.corpus import Corpus
from .._data.outputs import MATRIX_SUFFIXES, Outputs
from .._data.tables.writing import SUFFIXES
from .._data.training_formats import Format
from .._data.writing import writer_for
from .._storage.files import PathLike
from ._audit.result import Audit


def write_subset(
    data: Any,
    subset: Sequence[int] | Audit,
    output: PathLike,
    *,
    escape_formulas: bool = True,
    format: Format | None = None,
    column: str | None = None,
    completion: str | None = None,
) -> None:
    """Write the chosen rows, whole and in the subset's order. The file appears all at once.

    Args:
        data: What the rows were chosen from: a path, a `DataFile` or rows in memory.
        subset: A `Subset`, or any positions of rows. An `Audit` stands for the rows that it did
            not flag; or after a review, for those that were not dropped, with their new labels.
        output: The file to write. Its extension sets the format, such as .csv, .jsonl,
            .parquet, .xlsx or .txt.
        escape_formulas: Whether a CSV cell that a spreadsheet would run gets an apostrophe.
        format: ``"prompt-completion"`` or ``"messages"`` writes only each row's prompt and answer,
            as TRL's ``SFTTrainer`` takes them. By default the rows stay as they were.
        column: With ``format``, the column that holds the prompt, if its name does not say so.
        completion: With ``format``, the column that answers it.

    Raises:
        ValueError: If ``output`` is one of the inputs, or its format cannot hold the rows.

    Example:
        >>> from torchid import data_selection
        >>> data_selection.write_subset("queries.csv", [3, 1], "two.jsonl")
        >>> len(open("two.jsonl").readlines())
        2
    """
    corpus = Corpus.open(data, column=column, completion=completion)
    suffixes = SUFFIXES if corpus.table is not None else SUFFIXES + MATRIX_SUFFIXES
    file = Outputs(corpus.inputs).data_file("output", output, suffixes)
    rows = subset.kept if isinstance(subset, Audit) else subset
    corpus = corpus.with_cells(getattr(subset, "corrections", None) or {})
    writer_for(corpus, file, format, escape_formulas).write(rows)
