"""CSV and TSV files, as spreadsheets and people save them."""

import csv
import io
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from itertools import chain, islice
from operator import ne
from pathlib import Path
from typing import Any

from ..._messages import note
from . import formulas, jsontext
from .compression import format_suffix
from .decoding import TextFile
from .grids import SAMPLE_ROWS, Cells, Grid, GridTable, usual_width
from .table import MAX_RECORD, ReadOptions, Row

SUFFIXES = (".csv", ".tsv", ".tab")
# In order of preference: with decimal commas, a comma splits a semicolon file evenly too.
DELIMITERS = ("\t", ";", ",", "|")
# Unquoted, a semicolon starts a new cell in much of Europe, and so could start a formula.
_HIDDEN_FORMULA = re.compile(r"[;\t,]\s*[=+\-@]")
Lines = Callable[[], Iterator[str]]


class DelimitedTable(GridTable):
    format = "CSV"

    def __init__(self, path: Path, options: ReadOptions, text: TextFile | None = None) -> None:
        super().__init__(path, options)
        lines = (text or TextFile(path, options.encoding)).lines
        # Without a header, nothing tells a title from a row whose other cells are blank.
        has_titles = options.header is not False
        self.use(read_grid(path, lines, options.delimiter, options.is_name, has_titles=has_titles))

    def _row(self, line: int, cells: list[Any]) -> Row:
        if "\0'" in "\0" + "\0".join(cells):  # Quicker than a look at each cell.
            plain = list(map(formulas.unescaped, cells))
            if plain != cells and self._is_escaped:
                cells = plain
        return super()._row(line, cells)

    @cached_property
    def _is_escaped(self) -> bool:
        """A writer that escapes formulas leaves none."""
        return not any(formulas.is_formula(cell) for row in self.grid for cell in row.cells)


def read_grid(
    path: Path,
    all_lines: Lines,
    delimiter: str | None,
    is_name: Callable[[str], bool],
    candidates: tuple[str, ...] = DELIMITERS,
    has_titles: bool = True,
) -> Grid:
    csv.field_size_limit(MAX_RECORD)
    if delimiter in ("tab", "\\t"):
        delimiter = "\t"
    declared = re.fullmatch(r'"?sep=(.)"?\s*', next(all_lines(), ""))
    if declared:
        delimiter = delimiter or declared[1]

    def lines() -> Iterator[str]:
        if declared:
            return chain(["\n"], islice(all_lines(), 1, None))
        return all_lines()

    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"--delimiter must be one character or 'tab', got {delimiter!r}.")
    chosen = delimiter or _find_delimiter(path, lines, candidates, is_name) or _usual(path)
    dialect: dict[str, Any] = {"strict": True}
    if chosen == "\t":
        try:
            deque(_parse(path, lines, chosen, **dialect), 0)
        except _BadQuotes:
            # Many TSV files know no quoting at all.
            dialect = {"quoting": csv.QUOTE_NONE}
    advice = f"Quote values that contain {chosen!r}, or set --delimiter."
    parse = partial(_parse, path, lines, chosen, **dialect)
    return Grid(path, parse, is_name, unit="line", advice=advice, has_titles=has_titles)


def _usual(path: Path) -> str:
    if format_suffix(path) in (".tsv", ".tab"):
        return "\t"
    return ","


class _BadQuotes(ValueError):
    pass


def _parse(path: Path, lines: Lines, delimiter: str, **dialect: Any) -> Iterator[Cells]:
    spaced = delimiter == " "
    # A space after each delimiter of a quoted first row shows the writer's habit.
    padded = f'{delimiter} "' in next(filter(str.strip, lines()), "")
    source = (line.strip() for line in lines()) if spaced else lines()
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=spaced or padded, **dialect)
    start = 1
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield Cells(start, cells)
            start = reader.line_num + 1
    except csv.Error:
        raise _BadQuotes(
            f"{path}, line {start}: a quoted value is not closed properly, or exceeds "
            f"{MAX_RECORD:,} characters. Double each quote inside a quoted value."
        ) from None


def _find_delimiter(
    path: Path, lines: Lines, candidates: tuple[str, ...], is_name: Callable[[str], bool]
) -> str | None:
    """The one that splits rows most evenly. ``csv.Sniffer`` is misled by titles and by prose."""
    scores = {}
    for delimiter in candidates:
        try:
            rows = list(islice(_parse(path, lines, delimiter), SAMPLE_ROWS))
        except _BadQuotes:
            continue
        if rows and (found := usual_width(rows))[0] > 1:
            named = any(len(row.cells) > 1 and any(map(is_name, row.cells)) for row in rows[:3])
            # Spaces split anything, so they are the last resort.
            scores[delimiter] = (named, delimiter != " ", found[1] > 0.6, found[1] > 0.9)
    return max(scores, key=scores.__getitem__, default=None)


def render(
    path: Path, rows: Iterable[Row], columns: list[str], escape_formulas: bool
) -> Iterator[str]:
    stream = io.StringIO()
    plain = csv.writer(stream, delimiter=_usual(path))
    quoted = csv.writer(stream, delimiter=_usual(path), quoting=csv.QUOTE_ALL)
    lines = ([jsontext.as_cell(row.value.get(name)) for name in columns] for row in rows)
    escaped = 0
    for own in chain([columns], lines):
        if escape_formulas:
            cells = list(map(formulas.escaped, own))
        else:
            cells = own
        escaped += sum(map(ne, cells, own))
        (quoted if any(map(_HIDDEN_FORMULA.search, cells)) else plain).writerow(cells)
        if stream.tell() > 1 << 16:
            yield stream.getvalue()
            stream.seek(0)
            stream.truncate()
    yield stream.getvalue()
    if escaped:
        note(
            f"{escaped:,} cell(s) of {path} got an apostrophe, so that a spreadsheet does not run "
            "them. escape_formulas=False writes them as they are."
        )
