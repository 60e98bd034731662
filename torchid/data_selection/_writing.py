"""A subset's rows, assignments and pictures as files."""

import io
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import safetensors.torch
import torch

from .._data.corpus import Examples, UsableRows, needs_without_model, open_rows, read_examples
from .._data.matrices import open_matrix
from .._data.outputs import MATRIX_SUFFIXES, check_inputs, check_output
from .._data.records.conversion import is_labelled_input
from .._data.records.reading import Records
from .._data.tables.compression import format_suffix
from .._data.tables.containers import Container
from .._data.tables.table import Table
from .._data.tables.writing import SUFFIXES, Writer
from .._data.training_formats import Format, FormatWriter
from .._storage.files import PathLike, write_bytes
from .._storage.manifest import holds_matrix
from .._storage.spill import write_npy
from ._duplicates.leaves import as_columns
from ._subset import Subset

_FORMAT = {"format": "torchid-subset", "version": "1"}


def write_subset(
    data: Any,
    subset: Sequence[int],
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
        subset: A `Subset`, or any positions of rows.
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
    SubsetWriter(
        data, Path(output).expanduser(), escape_formulas, column, completion, format
    ).write(subset)


class SubsetWriter:
    """Raises when it is made, before the slow part, for what could not be written."""

    def __init__(
        self,
        data: Any,
        path: Path,
        escape_formulas: bool,
        column: str | None = None,
        completion: str | None = None,
        form: str | None = None,
    ) -> None:
        self.data, self.path = data, path
        self.writer: Writer | FormatWriter | None = None
        if holds_matrix(data):
            if form is not None:
                raise ValueError("A matrix has no prompts or answers. Leave format out.")
            check_output(path, "output", SUFFIXES + MATRIX_SUFFIXES, check_inputs(Path(data)))
            return
        table = data.table if isinstance(data, UsableRows) else open_rows(data, column, completion)
        assert table is not None
        check_output(path, "output", SUFFIXES, table.files if path.exists() else [])
        if form is not None:
            if not isinstance(data, Examples):
                needs = replace(needs_without_model(table, False), generates=True)
                data = read_examples(Records(table, needs, column, completion), True)
            self.writer = FormatWriter(data, form, path)
            return
        table = _with_columns(table)
        text_column = _text_column(data, table, column) if format_suffix(path) == ".txt" else None
        self.writer = Writer(path, table, text_column, escape_formulas)

    def write(self, subset: Any) -> None:
        if self.writer is not None:
            self.writer.write([int(row) for row in subset])
            return
        indices = torch.tensor(list(subset))
        weights = getattr(subset, "weights", torch.ones(len(indices)))
        if self.path.suffix.lower() not in MATRIX_SUFFIXES:
            write_columns(self.path, {"index": indices.tolist(), "weight": weights.tolist()})
            return
        chosen = open_matrix(self.data)[indices.numpy()]
        chosen = chosen if torch.is_tensor(chosen) else torch.from_numpy(chosen.toarray())
        if self.path.suffix.lower() == ".npy":
            write_npy(self.path, chosen, chosen.dtype)
        else:
            tensors = {"indices": indices, "weights": weights, "embeddings": chosen}
            write_bytes(self.path, safetensors.torch.save(tensors, _FORMAT))


def _text_column(data: Any, table: Table, column: str | None) -> str:
    if not isinstance(data, Examples) and len(table.extent[1]) > 1:
        data = read_examples(Records(table, needs_without_model(table, False), column), True)
    return str([*(data.columns if isinstance(data, Examples) else []), *table.extent[1]][0])


def _with_columns(table: Table) -> Table:
    """In Python a row may be a bare text or chat, or an input with its answer."""
    if table.format != "Python":
        return table

    return Container(table.name, lambda: (_named(row.value) for row in table), table.length)


def _named(row: Any) -> dict[Any, Any]:
    """Under names that read back as the same shape."""
    if is_labelled_input(row) and len(row) == 2:
        is_answer = all(isinstance(each, str) for each in row)
        if isinstance(row[0], str):
            return dict(
                zip(("prompt", "completion") if is_answer else ("text", "label"), row, strict=True)
            )
        return {**as_columns(row[0]), "label": row[1]}
    return dict(as_columns(row))


def write_assignments(subset: Subset, path: Path) -> None:
    assert subset.assignments is not None
    rows = (subset.assignments >= 0).nonzero()[:, 0]
    kept = subset.indices[subset.assignments[rows]]
    write_columns(path, {"index": rows.tolist(), "kept": kept.tolist()})


def write_columns(path: Path, named: dict[str, Sequence[Any]]) -> None:
    def rows() -> Any:
        return (dict(zip(named, row, strict=True)) for row in zip(*named.values(), strict=True))

    first, values = next(iter(named.items()))
    Writer(path, Container(str(path), rows, len(values)), first, False).write(range(len(values)))


def write_picture(path: Path, draw: Callable[[Any], Any]) -> None:
    from matplotlib.figure import Figure

    figure, stream = Figure(layout="constrained"), io.BytesIO()
    draw(figure.subplots())
    figure.savefig(stream, format=path.suffix[1:].lower(), dpi=150)
    write_bytes(path, stream.getvalue())
