"""A person's decisions on a review sheet, matched to the rows by their content."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from ..._data.corpus import Corpus
from ..._data.labels import Labels, Spellings
from ..._data.matching import content_columns, rows_like
from ..._data.records.conversion import as_columns, cell
from ..._data.records.shapes import Names, listed
from ..._data.records.values import as_text, from_cell, is_blank
from ..._data.tables.table import Place
from ..._messages import note, warn
from .result import Audit

DECISION = "decision"
PREFIX = "row_"
_KEEP = "keep"
_DROP = "drop"
# Before a label that no row has yet, or that is itself "keep" or "drop".
_NEW_LABEL = re.compile(r"label\s*:\s*", re.IGNORECASE)
Cells = dict[Any, Any]


@dataclass(frozen=True)
class Decisions:
    """Positions count all rows. A relabelled row is also kept."""

    kept: frozenset[int] = frozenset()
    dropped: frozenset[int] = frozenset()
    corrections: Mapping[int, Cells] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    is_given: bool = False

    def applied_to(self, corpus: Corpus) -> Corpus:
        corpus = corpus.with_cells(self.corrections)
        if self.dropped:
            return corpus.without(self.dropped)
        return corpus

    def added_to(self, found: Audit) -> Audit:
        """A row that a person has decided is not flagged, nor in doubt."""
        if not self.is_given:
            return found
        kept = torch.tensor(sorted(self.kept), dtype=torch.int64)
        dropped = torch.tensor(sorted(self.dropped), dtype=torch.int64)
        decided = torch.cat([kept, dropped])
        places = (~torch.isin(found.flagged, decided)).nonzero()[:, 0].tolist()
        return replace(
            found,
            scores=found.scores.index_fill(0, kept, 1).index_fill(0, dropped, 0),
            probabilities=found.probabilities.index_fill(0, kept, 0).index_fill(0, dropped, 1),
            flagged=found.flagged[places],
            reasons=[found.reasons[place] for place in places],
            likely=[found.likely[place] for place in places],
            neighbours=found.neighbours[places],
            unknown=found.unknown[~torch.isin(found.unknown, decided)],
            doubtful=[row for row in found.doubtful if row not in self.kept],
            notes=[*found.notes, *self.notes],
            dropped=dropped.tolist(),
            corrections=self.corrections,
        )


@dataclass(frozen=True)
class _Line:
    place: Place
    decision: str
    cells: Cells  # By the data's own names.


def read_decisions(reviewed: Any, corpus: Corpus, labels: Any) -> Decisions:
    """``labels`` is what the caller gave for them."""
    if reviewed is None:
        return Decisions()
    if corpus.table is None:
        raise ValueError(
            "Decisions follow rows by their content, and a matrix has none. Pass the data, with "
            "the matrix as embeddings= (--embeddings)."
        )
    label_column = corpus.label_column(labels)
    lines, columns = _lines_of(reviewed, corpus, label_column)
    matches = rows_like([line.cells for line in lines], corpus, columns)
    relabel = _Relabelling(corpus, label_column)
    decided: dict[int, tuple[Any, Place]] = {}
    for line, rows in zip(lines, matches, strict=True):
        outcome = line.decision.casefold()
        meant = outcome if outcome in (_KEEP, _DROP) else relabel.label_in(line)
        for row in rows:
            other, place = decided.setdefault(row, (meant, line.place))
            if other != meant:
                raise ValueError(f"{place} and {line.place} decide one row in two ways. Keep one.")
    dropped = frozenset(row for row, (meant, _) in decided.items() if meant == _DROP)
    new_labels = {row: meant[0] for row, (meant, _) in decided.items() if type(meant) is tuple}
    unmatched = [line.place for line, rows in zip(lines, matches, strict=True) if not rows]
    notes = []
    if unmatched:
        notes.append(
            f"{len(unmatched):,} decision(s) match no row of {corpus.rows.name}, the first being "
            f"{unmatched[0]}. Those rows were edited or removed, there or on the sheet."
        )
        warn(notes[0])
    kept = frozenset(decided) - dropped
    note(
        f"The review keeps {len(kept) - len(new_labels):,} row(s), drops {len(dropped):,} and "
        f"relabels {len(new_labels):,}."
    )
    return Decisions(kept, dropped, relabel.cells_for(new_labels), tuple(notes), is_given=True)


def _lines_of(reviewed: Any, corpus: Corpus, label_column: Any) -> tuple[list[_Line], list[Any]]:
    """Those with a decision, and the data's columns by which a row is recognised."""
    sheet = Corpus.open(reviewed, named=[DECISION, "reason"], name="reviewed").rows
    rows = [(row.place, as_columns(row.value)) for row in sheet]
    if not rows:
        return [], []
    names = Names(list(dict.fromkeys(name for _, cells in rows for name in cells)))
    decision = names.find(DECISION)
    if decision is None:
        raise ValueError(
            f"{sheet.name} has no column {DECISION!r}. Pass the sheet that --flagged wrote, with "
            "keep, drop or a label in that column."
        )
    on_sheet = {}
    for column in content_columns(corpus, label_column):
        name = names.find(f"{PREFIX}{column}")
        if name is not None:
            on_sheet[column] = name
    if not on_sheet.keys() - {label_column}:
        raise ValueError(
            f"{sheet.name} has none of the columns {PREFIX}NAME that hold the rows of "
            f"{corpus.rows.name}. Pass the sheet that --flagged wrote for this data."
        )
    lines = []
    for place, cells in rows:
        if not is_blank(cells.get(decision)):
            own = {column: cells.get(name) for column, name in on_sheet.items()}
            lines.append(_Line(place, as_text(cells[decision]).strip(), own))
    return lines, list(on_sheet)


class _Relabelling:
    """A new label is written as the data's other rows of that class have it."""

    def __init__(self, corpus: Corpus, column: Any) -> None:
        self.corpus = corpus
        self.column = column
        self.known: dict[Any, Any] = {}
        if column is None:
            return
        values = [cell(as_columns(row.value), column) for row in corpus.rows]
        plain = [value for value in values if isinstance(value, str | int | float)]
        self.has_lists = any(isinstance(from_cell(value), list) for value in values)
        self.are_numbers = bool(plain) and Labels.of(plain).names is None
        self.are_texts = all(isinstance(value, str) for value in plain)
        self.spellings = Spellings(set(plain))
        for value in plain:
            self.known.setdefault(self.spellings.key(value), value)
        for number, name in enumerate(corpus.rows.class_names.get(column, ())):
            self.known.setdefault(self.spellings.key(name), number)
        self.known.pop(None, None)

    def label_in(self, line: _Line) -> tuple[Any]:
        """In a tuple, which tells it from a plain decision."""
        if self.column is None:
            raise ValueError(
                f"{line.place}: the decision is {line.decision!r:.40}. Write keep or drop; or to "
                "change a label, name its column with labels= (--labels)."
            )
        text = _NEW_LABEL.sub("", line.decision, count=1)
        key = self.spellings.key(text)
        if key in self.known:
            return (self.known[key],)
        is_value = isinstance(from_cell(text), list) and self.has_lists
        is_value = is_value or (self.are_numbers and _is_number(text))
        if not (is_value or _NEW_LABEL.match(line.decision)):
            raise ValueError(
                f"{line.place}: the decision {text!r:.40} is neither keep, drop nor one of the "
                f"labels {listed(list(self.known.values()))}. For a new class, write "
                f"'label: {text[:40]}'."
            )
        if _is_number(text) and not self.are_texts:
            number = float(text.replace(",", "."))
            return (int(number) if text.isdecimal() else number,)
        return (from_cell(text) if self.has_lists else text,)

    def cells_for(self, labels: dict[int, Any]) -> dict[int, Cells]:
        if not isinstance(self.column, tuple):
            return {row: {self.column: label} for row, label in labels.items()}
        outer, *inner = self.column
        return {
            position: {outer: _with_value(row.value.get(outer), inner, labels[position])}
            for position, row in self.corpus.rows.rows_at(labels)
        }


def _is_number(text: str) -> bool:
    return re.fullmatch(r"[+-]?\d+([.,]\d+)?", text) is not None


def _with_value(holder: Any, path: list[str], value: Any) -> Any:
    if not path:
        return value
    cells = dict(from_cell(holder) or {})
    return cells | {path[0]: _with_value(cells.get(path[0]), path[1:], value)}
