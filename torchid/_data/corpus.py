"""The user's data, opened once. Every tool takes a `Corpus`."""

import copy
import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._messages import note
from .._storage.checksums import fingerprint
from .._storage.distributed import Group, own_span
from .._storage.files import file_checksum
from .._storage.manifest import holds_matrix
from . import columns, keys
from .contents import Contents, read_through
from .labels import as_labels
from .matrices import open_matrix
from .records.conversion import as_columns
from .records.exchanges import exchanges_of, rejected_among
from .records.forms import Array, Needs
from .records.reading import Records
from .records.shapes import MEDIA, Names, known_layouts, listed, name_test
from .records.turns import is_chat
from .splits import Splits, is_held_out
from .tables.containers import EditedTable, RowSpool, as_table, spooled
from .tables.folders import MediaFiles
from .tables.opening import DataFile
from .tables.table import ReadOptions, Row, Table

_LONGEST_NAME = 300


@dataclass(frozen=True, eq=False)
class Corpus:
    """A table, a matrix of ready embeddings, or both. `read` finds the table's usable rows.

    A method that returns a value for each row returns those of the usable rows.
    """

    table: Table | None
    matrix: Any = None
    column: str | None = None
    completion: str | None = None
    left_out: frozenset[int] = frozenset()
    contents: Contents | None = None
    origin: Any = None  # The path or `DataFile`; or the corpus that this one was derived from.
    _known: dict[Any, Any] = field(default_factory=dict, repr=False)  # Spares further passes.

    @classmethod
    def open(
        cls,
        data: Any,
        *,
        column: str | None = None,
        completion: str | None = None,
        named: Iterable[Any] = (),
        embeddings: Any = None,
        name: str = "data",
    ) -> "Corpus":
        """``named`` are further columns that the caller gave, which help to find a header."""
        if isinstance(data, Corpus):
            return data
        if holds_matrix(data) or (data is embeddings and data is not None):
            corpus = cls(None, open_matrix(data), origin=data)
        else:
            names = [each for each in (column, completion, *named) if isinstance(each, str)]
            table = spooled(as_table(data, ReadOptions(is_name=name_test(*names)), name))
            if isinstance(data, str | os.PathLike):
                origin = data
            else:
                origin = None
            corpus = cls(table, None, column, completion, origin=origin)
        if embeddings is None or embeddings is data:
            return corpus
        return corpus._with_embeddings(embeddings)

    @classmethod
    def of_matrix(cls, matrix: Any, name: str) -> "Corpus":
        return cls(None, open_matrix(matrix, name))

    def _with_embeddings(self, embeddings: Any) -> "Corpus":
        names_a_column = isinstance(embeddings, str) and not os.path.exists(embeddings)
        if names_a_column and self.has_column(embeddings):
            matrix = columns.read_vectors(self.rows, embeddings)
        else:
            matrix = open_matrix(embeddings)
        if matrix.shape[0] != self.total:
            raise ValueError(
                f"The embeddings have {matrix.shape[0]} rows, but the data has {self.total}. "
                "Give one embedding for each row."
            )
        return replace(self, matrix=matrix)

    def read(
        self, *, skip_empty: bool, needs: Needs | None = None, for_a_model: bool = False
    ) -> "Corpus":
        """One pass, which finds every fault before a model runs. No model need be loaded for it.

        Without ``for_a_model``, a column of vectors is taken for ready embeddings.
        """
        if self.contents is not None:
            return self
        if needs is None and isinstance(self.table, MediaFiles):
            needs = Needs((self.table.column,), extras=False)
        elif needs is None:
            takes_vectors = not for_a_model or self.column is not None
            needs = Needs(vectors=takes_vectors, extras=for_a_model and not skip_empty)
        records = Records(self.rows, needs, self.column, self.completion)
        contents, left_out = read_through(records, skip_empty)
        return replace(self, contents=contents, left_out=left_out)

    def without(self, positions: Iterable[int]) -> "Corpus":
        """Positions count all rows."""
        left_out = self.left_out.union(positions)
        if len(left_out) == self.total:
            raise ValueError(f"No row of {self.rows.name} is left to use.")
        if self.contents is None:
            return replace(self, left_out=left_out)
        records = self.records.without(left_out, self.total - len(left_out))
        return replace(self, left_out=left_out, contents=replace(self._read, records=records))

    def for_training(self, chosen: Collection[int] = ()) -> "Corpus":
        """Without the rows of a held-out split, and those whose answer is marked as no target.

        Rows that are ``chosen`` already stay, whatever their answers.
        """
        corpus = self
        held_out = self._held_out_rows() - self.left_out
        # Data of held-out rows alone is what the caller means to use.
        if held_out and len(held_out) < self.count:
            note(f"Left out {len(held_out):,} row(s) of the test or validation splits.")
            corpus = corpus.without(held_out)
        rejected = corpus.rejected_rows().difference(chosen)
        if rejected:
            note(
                f"Left out {len(rejected):,} row(s) whose answers are empty or marked as no target."
            )
            corpus = corpus.without(rejected)
        return corpus

    def _held_out_rows(self) -> set[int]:
        splits = self.table and Splits.of(self.table)
        if not splits:
            return set()
        return {n for n, row in enumerate(self.rows) if is_held_out(splits.name_of(row))}

    def rejected_rows(self) -> set[int]:
        """Unpaired preferences that are labelled false, and chats whose answers all weigh 0."""
        if self.contents is None and self._starts_with_an_answer():
            # Beside ready embeddings no audit runs, which would find the empty answers.
            read = self.read(skip_empty=True, for_a_model=True)
            records = zip(read.positions().tolist(), read.records, strict=True)
            empty = {n for n, each in records if not all(e.answer for e in exchanges_of(each))}
            if read.has_answers:
                return (read.rejected_rows() | empty) - self.left_out
        if not self.has_answers or (self.contents is not None and not self.contents.may_reject):
            return set()
        if "rejected" not in self._known:
            records = zip(self.positions().tolist(), self.records, strict=True)
            self._known["rejected"] = rejected_among(records, "completion" in self.used_columns)
        return set(self._known["rejected"]) - self.left_out

    def _starts_with_an_answer(self) -> bool:
        if self.table is None:
            return False
        first = next(iter(self.table)).value
        if not isinstance(first, Mapping):
            return False
        try:
            layouts = list(known_layouts(Names(list(first)), Needs(("text",))))
        except ValueError:
            return False
        return any(
            not each.doubt and (each.shape == "chat" or "answer" in each.columns)
            for each in layouts[:1]
        )

    def with_cells(self, cells: Mapping[int, Mapping[Any, Any]]) -> "Corpus":
        """With these cells of these rows in the place of the table's own."""
        if not cells:
            return self
        table = EditedTable(self.rows, lambda position, _: cells.get(position, {}))
        table.extent = self.rows.extent
        contents = self.contents
        if contents is not None:
            records = copy.copy(contents.records)
            records.table = table
            contents = replace(contents, records=records)
        return replace(self, table=table, contents=contents, _known={})

    def shared_among(self, group: Group) -> "Corpus":
        """Its records are this process's stretch. Its counts and sample stay those of all rows."""
        if self.contents is None:
            return self
        records = self.records.part(own_span(group, self.count))
        return replace(self, contents=replace(self.contents, records=records))

    @property
    def rows(self) -> Table:
        if self.table is None:
            raise ValueError("A matrix has no columns or text. Pass the data, and embeddings=.")
        return self.table

    @property
    def inputs(self) -> list[Any]:
        """The files, folders and globs that no output may replace or join."""
        if self.table is None:
            files = []
        else:
            files = self.table.files
        paths = [self.origin, self.matrix, *files]
        return [path for path in paths if isinstance(path, str | os.PathLike)]

    @property
    def total(self) -> int:
        if self.table is None:
            return int(self.matrix.shape[0])
        if self.table.length is not None:
            return self.table.length
        return self.table.extent[0]

    @property
    def count(self) -> int:
        """Of the usable rows."""
        return self.total - len(self.left_out)

    def positions(self) -> np.ndarray:
        """Of the usable rows, among all."""
        return np.delete(np.arange(self.total), list(self.left_out))

    @property
    def is_plain(self) -> bool:
        """Whether the rows are as a file holds them, and so can be read without the model."""
        if self.rows.format != "Python":
            return True
        first = next((row.value for row in self.rows), None)
        if isinstance(first, Mapping):
            plain = str | int | float | None
            return all(isinstance(value, plain) or is_chat(value) for value in first.values())
        return isinstance(first, str)

    @property
    def _read(self) -> Contents:
        assert self.contents is not None, "The corpus has not been read."
        return self.contents

    @property
    def records(self) -> Records:
        return self._read.records

    @property
    def kind(self) -> str:
        if self.contents is None:
            return "vector"
        return self.contents.kind

    @property
    def shapes(self) -> dict[str, int]:
        return self._read.shapes

    @property
    def sample(self) -> list[Row]:
        return self._read.sample

    @property
    def used_columns(self) -> list[Any]:
        return [".".join(n) if isinstance(n, tuple) else n for n in self.records.used]

    def describe(self) -> str:
        shapes = " and ".join(self.shapes)
        text = f"{self.rows.name}: {self.rows.format}, {self.count:,} rows of {shapes}"
        if self.used_columns:
            text += f", from {listed(self.used_columns)}"
        return text

    @property
    def has_embeddings(self) -> bool:
        return self.matrix is not None or (self.kind == "vector" and self.records.needs.vectors)

    def embeddings(self) -> Any:
        """The ready ones: the matrix, or the records' own vectors."""
        if self.matrix is None:
            return _vectors_in(self.records, self.count)
        if self.left_out:
            return self.matrix[self.positions()]
        return self.matrix

    @cached_property
    def has_answers(self) -> bool:
        if self.kind != "text":
            return False
        for row in self.sample:
            if any(exchange.answer for exchange in exchanges_of(self.records.read(row))):
                return True
        return False

    def fetch(self, positions: Collection[int]) -> Callable[[int], Mapping[Any, Any]]:
        """One pass, after which these rows' columns can be had in any order. A matrix has none."""
        if self.table is None:
            return lambda _: {}
        spool = RowSpool()
        places = {}
        for position, row in self.table.rows_at(positions):
            places[position] = spool.add(as_columns(row.value))
        return lambda position: spool[places[position]]

    def names_of(self, positions: Sequence[int]) -> list[str]:
        """As the user knows these rows: by an id, an image's file, or their place in the data."""
        if self.table is None:
            return [f"row {position}" for position in positions]
        column = Names(self.table.extent[1]).find("id", *MEDIA["image"], *MEDIA["audio"])
        names = {}
        for position, row in self.table.rows_at(set(positions)):
            value = as_columns(row.value).get(column)
            is_named = isinstance(value, str | int) and 0 < len(str(value)) < _LONGEST_NAME
            names[position] = str(value if is_named else row.place.without_folders())
        return [names[position] for position in positions]

    def has_column(self, name: str) -> bool:
        return self.table is not None and Names(self.table.extent[1]).path(name) is not None

    def labels(self, given: Any) -> list[Any] | None:
        """``given`` is a column's name, a label for each row, or None."""
        if given is None:
            return None
        if isinstance(given, str):
            key = ("labels", given)
            if key not in self._known:
                cells = columns.read_labels(self._table_for("labels", given), given)
                self._known[key] = as_labels(cells, self.total, self._decimal)
            every = self._known[key]
        else:
            every = as_labels(given, self.total)
        return list(np.fromiter(every, object, self.total)[self.positions()])

    def own_labels(self) -> list[Any] | None:
        """Those that the records carry, as from a column named ``label``."""
        if self.contents is None:
            return None
        if not any(_is_one_value(self.records.read(row).label) for row in self.sample):
            return None
        labels = [record.label if _is_one_value(record.label) else None for record in self.records]
        return as_labels(labels, self.count, self._decimal)

    def label_column(self, given: Any) -> Any:
        """The one that `labels` or `own_labels` reads: a name, a path into one, or None."""
        if self.table is None or not (given is None or isinstance(given, str)):
            return None
        names = Names(self.table.extent[1])
        if given is None:
            return names.find("label", "labels")
        return names.path(given)

    @property
    def _decimal(self) -> str | None:
        return getattr(self.origin, "decimal", None)

    def numbers(self, given: Any, option: str) -> Tensor:
        """``given`` is a column's name, or a number for each row."""
        if isinstance(given, str):
            key = (option, given)
            if key not in self._known:
                table = self._table_for(option, given)
                self._known[key] = columns.read_numbers(
                    table, given, option, self.left_out, self._decimal
                )
            given = self._known[key]
        return columns.as_numbers(given, option, self.total)[self.positions()]

    def _table_for(self, option: str, name: str) -> Table:
        if self.table is None:
            raise ValueError(
                f"{option}={name!r} names a column, but a matrix has none. Pass values."
            )
        return self.table

    def checksum(self) -> str:
        """Of all that the records depend on. It reads a file's bytes, which is quick."""
        if "checksum" not in self._known:
            self._known["checksum"] = fingerprint(self._sources())[0]
        return str(self._known["checksum"])

    def _sources(self) -> list[Any]:
        if isinstance(self.origin, Corpus):
            return [self.origin.checksum(), sorted(self.origin.left_out), self.rows.name]
        if self._read.has_media or not self.rows.files or isinstance(self.table, EditedTable):
            return [keys.checksum_of_records(self.records)[0], self.total]
        if isinstance(self.origin, DataFile):
            file = self.origin
        else:
            file = DataFile("")
        reading = [repr(replace(file, path="")), self.column, self.completion, self.used_columns]
        return [reading, [file_checksum(path) for path in self.rows.files]]


def _vectors_in(records: Records, count: int) -> Tensor:
    vectors = torch.empty(0)
    for row, record in enumerate(records):
        assert isinstance(record, Array)
        if row == 0:
            vectors = torch.empty(count, len(record.values))
        vectors[row] = torch.as_tensor(record.values)
    return vectors


def _is_one_value(label: Any) -> bool:
    """A list beside a row may be its tokens' labels."""
    return isinstance(label, str | int | float) or getattr(label, "ndim", None) == 0
