"""A table's rows as records: the one path for embedding, calibration and the command line."""

import copy
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import chain, islice, takewhile
from typing import Any

import numpy as np

from ..._messages import note
from ..tables.containers import as_table, spooled
from ..tables.table import Place, ReadOptions, Row, Table
from . import conversion, guessing
from .forms import Chat, Completion, Needs, Pair, Record, Text
from .shapes import TAGS, VECTORS, Layout, Names, known_layouts, listed, name_test
from .values import as_text, from_cell, is_blank, is_numeric, media_kind, plain_name

_SAMPLE = 200
_MOST_LAYOUTS = 4096


class EmptyRow(ValueError):
    """The row has the columns of a shape, but nothing in them."""


class Records:
    """``column`` and ``completion`` overrule the shape that the names spell."""

    def __init__(
        self, table: Table, needs: Needs, column: str | None = None, completion: str | None = None
    ) -> None:
        self.table = table
        self.needs = needs
        self.column = column
        self.completion = completion
        self.left_out: Collection[int] = ()
        self.length = table.length
        self.used: Counter[Any] = Counter()  # For each column, the rows that had a value read.
        self._layouts: dict[tuple[Any, ...], list[Layout]] = {}
        self.edit: Callable[[Record], Record] | None = None
        self.span = slice(None)  # Of the usable rows.
        self._text_columns: dict[tuple[Any, ...], Any] = {}
        if table.repeatable:
            self._stream = None
        else:
            self._stream = iter(table)

    @classmethod
    def of(
        cls,
        data: Any,
        needs: Needs,
        column: str | None = None,
        completion: str | None = None,
        name: str = "data",
    ) -> "Records":
        if isinstance(data, Records):
            records = copy.copy(data)
            records.needs = replace(needs, extras=data.needs.extras)
            records._layouts = {}
            records._text_columns = {}
            return records
        options = ReadOptions(is_name=name_test(column, completion))
        return cls(as_table(data, options, name), needs, column, completion)

    def repeatable(self) -> "Records":
        if self.table.repeatable:
            return self
        return Records(spooled(self.table), self.needs, self.column, self.completion)

    def edited(self, edit: Callable[[Record], Record]) -> "Records":
        records = copy.copy(self)
        records.edit = edit
        return records

    def without(self, left_out: Collection[int], length: int) -> "Records":
        """``length`` is how many rows are then left."""
        records = copy.copy(self)
        records.left_out = left_out
        records.length = length
        return records

    def part(self, span: slice) -> "Records":
        """A stretch of the usable rows."""
        records = copy.copy(self)
        records.span = span
        records.length = span.stop - span.start
        return records

    def __iter__(self) -> Iterator[Record]:
        return map(self.read, self.rows())

    def take(self, positions: list[int]) -> list[Record]:
        """In one pass, which converts no other row."""
        start = self.span.start or 0
        reach = start + max(positions) + 1 + len(self.left_out)
        usable = np.setdiff1d(np.arange(reach), list(self.left_out), assume_unique=True)
        return list(map(self.read, self.table.take(usable[start:][positions].tolist())))

    def first_texts(self, count: int) -> list[Record]:
        """A look at the start, if that takes nothing from a stream and decodes no image."""
        if not self.table.repeatable or "text" not in self.needs.kinds:
            return []
        records = takewhile(
            lambda record: isinstance(record, Text | Pair | Completion | Chat), self
        )
        return list(islice(records, count))

    def rows(self) -> Iterator[Row]:
        return islice(self._usable_rows(), self.span.start, self.span.stop)

    def _usable_rows(self) -> Iterator[Row]:
        rows = self.table if self._stream is None else chain(self._sample, self._stream)
        empty = True
        for position, row in enumerate(rows):
            empty = False
            if position not in self.left_out:
                yield row
        if empty:
            raise ValueError(f"{self.table.name} is empty: it holds no examples. Add at least one.")

    def read(self, row: Row) -> Record:
        self._check_layout()
        try:
            record = self._as_plain_text(row) or self._convert(row.value, row.place)
        except ValueError as error:
            kind = EmptyRow if isinstance(error, EmptyRow) else ValueError
            raise kind(f"Cannot use {row.place}: {error}") from None
        record = record if record.place == row.place else replace(record, place=row.place)
        if record.label is not None and self._class_names:
            record = replace(record, class_names=self._class_names)
        if isinstance(record, Text) and record.tags:
            record = replace(record, class_names=self._tag_names)
        if self.edit is None:
            return record
        return self.edit(record)

    @cached_property
    def _class_names(self) -> tuple[str, ...]:
        columns = {plain_name(name): each for name, each in self.table.class_names.items()}
        return columns.get("label") or columns.get("labels") or ()

    @cached_property
    def _tag_names(self) -> tuple[str, ...]:
        columns = {plain_name(name): each for name, each in self.table.class_names.items()}
        return (
            columns.get(plain_name(Names(self.table.extent[1]).find(*TAGS)), ()) if columns else ()
        )

    def _check_layout(self) -> None:
        """Raises if no column holds the example. That is the table's fault, and not one row's."""
        _ = self._guess

    def _as_plain_text(self, row: Row) -> Text | None:
        """A short cut for the commonest row, once a row with the same names was a lone text."""
        value = row.value
        if type(value) is str:
            is_bare = self.column is None and self.completion is None and not media_kind(value)
            if is_bare:
                return Text(as_text(value), place=row.place)
            return None
        if type(value) is dict:
            columns = self._text_columns.get(tuple(value))
        else:
            columns = None
        if columns is None:
            return None
        text = value[columns[0]]
        label = None
        if columns[1] is not None:
            label = value[columns[1]]
        if type(text) is not str or text.lstrip()[:1] in "[" or media_kind(text):
            return None
        self.used[columns[0]] += 1
        if columns[1] is None or is_blank(label):
            label = None
        else:
            label = from_cell(label)
        return Text(as_text(text), place=row.place, label=label)

    def _remember_if_plain(self, row: Mapping[Any, Any], layout: Layout) -> None:
        main = layout.columns["main"]
        keys = tuple(row)
        labels = [name for name in keys if name != main and plain_name(name) in ("label", "labels")]
        is_alone = layout.shape == "exchange" and len(layout.columns) == 1 and main in row
        is_first = self._candidates(keys, self._guess)[:1] == [layout]
        # Other columns may hold numbers for a custom loss.
        has_extras = self.needs.extras and len(keys) > 1 + len(labels)
        is_plain = is_alone and is_first and not has_extras and plain_name(main) not in VECTORS
        if is_plain and len(labels) < 2 and len(self._text_columns) < _MOST_LAYOUTS:
            self._text_columns[keys] = (main, labels[0] if labels else None)

    def _convert(self, value: Any, place: Place) -> Record:
        if isinstance(value, Mapping):
            layout = self.layout_of(value)
            self.used.update(layout.columns.values())
            if len(layout.columns) == 1 and not layout.doubt:
                self._remember_if_plain(value, layout)
            return conversion.from_row(value, layout, self.needs, place)
        if self.column is not None or self.completion is not None:
            raise ValueError(f"it is {value!r:.40}, which has no columns. Leave column= out.")
        if conversion.is_labelled_input(value):
            record = self._convert(value[0], place)
            if value[1:]:
                return conversion.with_label(record, value[1], self.needs)
            return record
        return conversion.from_bare_value(value, self.needs, place)

    def layout_of(self, row: Mapping[Any, Any]) -> Layout:
        layouts = self._candidates(tuple(row), self._guess)
        chosen = self.column is not None or self._guess is not None
        for layout in layouts:
            if conversion.fits(layout, row):
                return layout
            if chosen and not is_blank(conversion.cell(row, layout.columns["main"])):
                return layout
        numbers = self._model_arguments(row)
        if numbers:
            return Layout("tensors", {"main": numbers[0]})
        if not layouts:
            expected = self._guess or next(iter(self.used), "text")
            raise ValueError(
                f"there is no {expected!r}; its fields are {list(row)[:20]}. Correct or remove it."
            )
        for layout in layouts:
            # An empty text still has tokens under most tokenizers, and an embedding.
            if self.needs.extras and isinstance(row.get(layout.columns["main"]), str):
                return layout
        raise EmptyRow(f"it has no {layouts[0].columns['main']!r}. Remove it, or fill it in.")

    def _model_arguments(self, row: Mapping[Any, Any]) -> list[Any]:
        wanted = self.needs.arguments - {"labels"}
        return [name for name, value in row.items() if name in wanted and is_numeric(value)]

    def _candidates(self, keys: tuple[Any, ...], guess: Any) -> list[Layout]:
        layouts = self._layouts.get((keys, guess))
        if layouts is None:
            layouts = self._find_layouts(Names(keys), self.column if guess is None else guess)
            if len(self._layouts) < _MOST_LAYOUTS:
                self._layouts[keys, guess] = layouts
        return layouts

    def _find_layouts(self, names: Names, column: Any) -> list[Layout]:
        answer = self.completion and _required(names, self.completion, "completion")
        if column is None:
            known = known_layouts(Names([n for n in names.names if n != answer]), self.needs)
            if not answer:
                return list(known)
            return [_around(names, each.columns["main"], answer, self.needs) for each in known]
        if self.column is None and names.find(column) is None:
            return list(known_layouts(names, self.needs))
        return [_around(names, _required(names, column, "column"), answer, self.needs)]

    @cached_property
    def _sample(self) -> list[Row]:
        """Only rows with columns are looked ahead at: others may be large, and need no guess."""
        rows = self._stream or iter(self.table)
        first = list(islice(rows, 1))
        if first and self._has_known_shape(first[0].value) and self.table.format == "Python":
            return first
        return first + list(islice(rows, _SAMPLE - 1))

    def _has_known_shape(self, value: Any) -> bool:
        if not isinstance(value, Mapping) or self.column is not None:
            return True
        try:
            layouts = self._candidates(tuple(value), None)
        except ValueError:
            return True  # Reading the row names the fault.
        return any(conversion.fits(each, value) for each in layouts) or bool(
            self._model_arguments(value)
        )

    @cached_property
    def _guess(self) -> Any:
        sample = [row.value for row in self._sample]
        if not sample or any(map(self._has_known_shape, sample)):
            return None
        for layout in self._candidates(tuple(sample[0]), None):
            if all(is_blank(row.get(layout.columns["main"])) for row in sample):
                return None
        answer = self.completion and Names(guessing.columns_of(sample)).find(self.completion)
        try:
            name = guessing.guess_column(sample, answer, self.needs.vectors)
        except ValueError as error:
            raise ValueError(f"{self.table.name} {error}") from None
        if len(sample[0]) > 1:
            note(f"Using the column {name!r}. column= (--column) overrides that.")
        return name

    def note_unused_prose(self) -> None:
        """After a pass. A column that was passed over may be the one that the user meant."""
        sample = [row.value for row in self._sample if isinstance(row.value, Mapping)]
        names = [name for name in guessing.columns_of(sample) if name not in self.used]
        if self.column is None and self.used and (unused := guessing.prose_columns(sample, names)):
            note(f"Not used: the text in {listed(unused)}. column= (--column) chooses another.")


def _required(names: Names, wanted: Any, option: str) -> Any:
    name = names.path(wanted)
    if name is not None:
        return name
    raise ValueError(
        f"there is no column {wanted!r}. Set {option}= or --{option} to one of "
        f"{listed(names.names)}."
    )


def _around(names: Names, main: Any, answer: Any, needs: Needs) -> Layout:
    known = known_layouts(Names([main, *(n for n in names.names if n != main)]), needs)
    for layout in (each for each in known if each.columns["main"] == main):
        if layout.shape in ("tensors", "image", "audio"):
            return Layout(
                layout.shape, {**layout.columns, **({"answer": answer} if answer else {})}
            )
    return Names([*names.names, *(n for n in (main, answer) if isinstance(n, tuple))]).around(
        main, answer
    )
