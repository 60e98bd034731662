"""Chosen rows of a corpus, written as they were read."""

import datetime
import os
from collections.abc import Mapping, Sequence
from decimal import Decimal
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any
from uuid import UUID

import safetensors.torch
import torch

from .._storage.spill import write_npy
from .corpus import Corpus
from .outputs import MATRIX_SUFFIXES, OutputFile
from .records.conversion import as_columns, is_labelled_input
from .records.shapes import MEDIA, Names
from .records.values import media_source
from .splits import Splits, is_held_out, splits_of_files
from .tables.compression import format_suffix
from .tables.containers import Container, EditedTable
from .tables.opening import ARROW_SUFFIXES
from .tables.table import Row, Table
from .tables.writing import Writer
from .training_formats import IS_NEW, FormatWriter, new_rows_of

_FORMAT = {"format": "torchid-subset", "version": "1"}
_SAMPLED_ROWS = 1000
_TIMES = (datetime.date, datetime.time, datetime.timedelta)
_VALUES = (type(None), str, bytes, int, float, Decimal, UUID, os.PathLike, *_TIMES)


class TableWriter:
    def __init__(self, corpus: Corpus, file: OutputFile, escape_formulas: bool) -> None:
        suffix = format_suffix(file.path)
        table = _with_files_from(file.path.parent, _with_split_column(corpus.rows, file))
        if table.format == "Python":
            table = _with_plain_values(table, keeps_arrays=suffix in ARROW_SUFFIXES)
        if suffix == ".txt":
            text_column = _text_column(corpus, table)
        else:
            text_column = None
        self.file = file
        self.writer_of = partial(
            Writer, file.path, text_column=text_column, escape_formulas=escape_formulas
        )
        self.writer = self.writer_of(table)

    def write(self, positions: Sequence[int]) -> None:
        writer = self.writer
        new = new_rows_of(positions)
        if new is not None:
            writer = self.writer_of(EditedTable(writer.table, lambda row, _: {IS_NEW: row in new}))
            writer.stamp = self.writer.stamp
        with self.file.writing() as temporary:
            writer.write(temporary, [int(position) for position in positions])


class MatrixWriter:
    def __init__(self, corpus: Corpus, file: OutputFile) -> None:
        self.matrix = corpus.matrix
        self.file = file

    def write(self, positions: Sequence[int]) -> None:
        """A `Subset` brings its weights."""
        indices = torch.tensor(list(positions))
        weights = getattr(positions, "weights", torch.ones(len(indices)))
        suffix = self.file.path.suffix.lower()
        if suffix not in MATRIX_SUFFIXES:
            self.file.write_columns({"index": indices.tolist(), "weight": weights.tolist()})
            return
        chosen = self.matrix[indices.numpy()]
        if not torch.is_tensor(chosen):
            chosen = torch.from_numpy(chosen.toarray())
        if suffix == ".npy":
            write_npy(self.file.path, chosen, chosen.dtype)
        else:
            tensors = {"indices": indices, "weights": weights, "embeddings": chosen}
            self.file.write_bytes(safetensors.torch.save(tensors, _FORMAT))


def writer_for(
    corpus: Corpus, file: OutputFile, form: str | None, escape_formulas: bool
) -> TableWriter | MatrixWriter | FormatWriter:
    """Raises now, before the slow part, for rows that the file could not hold."""
    if corpus.table is None and form is not None:
        raise ValueError("A matrix has no prompts or answers. Leave format out.")
    if corpus.table is None:
        return MatrixWriter(corpus, file)
    if form is not None:
        return FormatWriter(corpus, form, file)
    return TableWriter(corpus, file, escape_formulas)


def _with_split_column(table: Table, file: OutputFile) -> Table:
    """Where files' names tell the splits, one file of all their rows must still tell them."""
    if not any(map(is_held_out, splits_of_files(table).values())):
        return table
    splits = Splits.of(table)
    if splits is None or splits.column is not None:
        return table
    if format_suffix(file.path) == ".txt":
        raise ValueError(
            f"{table.name} holds several splits, which {file.path} cannot tell apart. Write "
            ".jsonl or .csv, or name one split's files."
        )
    return EditedTable(table, lambda _, row: {"split": splits.name_of(row)})


def _with_files_from(folder: Path, table: Table) -> Table:
    """Paths to images and sounds start at the file that lists them, which is how they are read."""
    if table.format == "Python":
        return table
    sample = [row.value for row in islice(table, _SAMPLED_ROWS)]
    texts = [name for row in sample for name, value in row.items() if isinstance(value, str)]
    if not _media_columns(list(dict.fromkeys(texts))):
        return table
    columns = _media_columns(table.extent[1])

    def moved(_: int, row: Row) -> dict[Any, str]:
        cells = {}
        for name in columns:
            value = row.value.get(name)
            is_fixed = not isinstance(value, str) or (
                os.path.isabs(value) and row.place.unit != "file"
            )
            source = None if is_fixed else media_source(value, row.place)
            if isinstance(source, Path) and os.path.isfile(source):
                cells[name] = _relative(source, folder)
        return cells

    return EditedTable(table, moved)


def _media_columns(columns: list[str]) -> list[Any]:
    names = Names(columns)
    return [names.find(*each) for each in MEDIA.values() if names.find(*each) is not None]


def _relative(path: Path, folder: Path) -> str:
    whole = path.parent.resolve() / path.name
    try:
        return Path(os.path.relpath(whole, folder.resolve())).as_posix()
    except ValueError:
        return str(whole)  # On Windows, another drive.


def _text_column(corpus: Corpus, table: Table) -> str:
    names = table.extent[1]
    if len(names) > 1:
        names = corpus.read(skip_empty=True, for_a_model=True).used_columns or names
    return str(names[0])


def _with_plain_values(table: Table, keeps_arrays: bool) -> Table:
    def plain_row(row: Row) -> dict[Any, Any]:
        values = {}
        for name, value in _named(row.value).items():
            try:
                values[name] = _plain(value, keeps_arrays)
            except TypeError as error:
                raise ValueError(
                    f"{row.place}: {name!r} holds a {error}, which a data file cannot. Leave the "
                    "column out, or take the rows by position, as with dataset.select(subset)."
                ) from None
        return values

    return Container(table.name, lambda: map(plain_row, table), table.length, table.class_names)


def _named(row: Any) -> Mapping[Any, Any]:
    """In Python a row may be a bare text or chat, or an input with its answer or label."""
    if not (is_labelled_input(row) and len(row) == 2):
        return as_columns(row)
    given, outcome = row
    if not isinstance(given, str):
        return {**as_columns(given), "label": outcome}
    if isinstance(outcome, str):
        return {"prompt": given, "completion": outcome}
    return {"text": given, "label": outcome}


def _plain(value: Any, keeps_arrays: bool) -> Any:
    """Arrow keeps the dtype of NumPy's numbers and vectors."""
    is_numpys = type(value).__module__ == "numpy"
    if keeps_arrays and is_numpys and value.ndim < 2 and value.dtype != object:
        return value
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item, keeps_arrays) for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [_plain(item, keeps_arrays) for item in value]
    if not isinstance(value, _VALUES):
        raise TypeError(type(value).__name__)
    return value
