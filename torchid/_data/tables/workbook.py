"""Excel workbooks, through openpyxl."""

import datetime
import io
import math
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any

from ..._optional import require
from . import jsontext
from .compression import check_unpacked_size
from .grids import SAMPLE_ROWS, Cells, Grid, GridTable, is_filled
from .table import ReadOptions, Row, Table

SUFFIXES = (".xlsx", ".xlsm")
_MOST_CHARACTERS = 32_767
_MOST_ROWS = 1_048_575
_MOST_COLUMNS = 16_384
_MOST_DIGITS = 15
# Excel writes a character that XML lacks as _x0001_, and so escapes text that looks like that.
_ESCAPED = re.compile(r"_x([0-9A-Fa-f]{4})_")
_NEEDS_ESCAPE = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


def _openpyxl() -> Any:
    return require("openpyxl", "Excel workbooks")


class WorkbookTable(GridTable):
    format = "Excel"

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        _openpyxl()
        with self._explaining(), zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
            with archive.open("xl/workbook.xml") as settings:
                is_uncomputed = b'fullCalcOnLoad="1"' in settings.read(1 << 20)
        check_unpacked_size(path, unpacked)
        # A program that cannot compute formulas stores 0, and asks Excel to compute them.
        self.no_result = (None, 0) if is_uncomputed else (None,)
        self.sheet = self._choose_sheet()
        sample = list(islice(self._filled_rows(), SAMPLE_ROWS))
        # A table need not start in column A, and a sheet stores no trailing empty cells.
        filled = [i for _, cells in sample for i, cell in enumerate(cells) if is_filled(cell)]
        left = min(filled, default=0)
        right = max(filled, default=0) + 1

        def parse() -> Iterator[Cells]:
            for line, cells in self._filled_rows():
                if any(map(is_filled, cells[:left])):
                    raise ValueError(f"{path}, row {line}: a value left of the table. Remove it.")
                yield Cells(line, (cells + [None] * (right - len(cells)))[left:])

        advice = "Give every column a name."
        has_titles = options.header is not False
        self.use(Grid(path, parse, options.is_name, "row", advice, has_titles=has_titles))

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise ValueError(
                f"{self.path} is damaged, encrypted or not a workbook ({error}). Save it again."
            ) from None

    @contextmanager
    def _book(self, computed: bool) -> Iterator[Any]:
        with self._explaining(), self.path.open("rb") as file:
            with warnings.catch_warnings(action="ignore"):
                book = _openpyxl().load_workbook(file, read_only=True, data_only=computed)
            with closing(book):
                for sheet in book.worksheets:
                    sheet.reset_dimensions()  # Many writers declare them wrongly.
                yield book

    def _choose_sheet(self) -> str:
        with self._book(computed=False) as book:
            names = [sheet.title for sheet in book.worksheets]
            filled = [
                sheet.title
                for sheet in book.worksheets
                if sheet.sheet_state == "visible"
                and any(is_filled(cell) for row in sheet.values for cell in row)
            ]
        found = filled or names[:1]
        wanted = self.options.sheet
        if wanted is not None:
            found = [name for name in names if name.casefold() == wanted.casefold()]
        if len(found) != 1:
            if found:
                cause = "several sheets"
            else:
                cause = f"no sheet {wanted!r}"
            raise ValueError(f"{self.path} has {cause}. Set --sheet to one of {found or names}.")
        return str(found[0])

    def _filled_rows(self) -> Iterator[Cells]:
        """A formula gives its stored result. One that was never computed gives its own text."""
        with self._book(computed=False) as book, self._book(computed=True) as results:
            computed = iter(results[self.sheet].values)
            done = 0
            for line, row in enumerate(book[self.sheet].rows, 1):
                values = [cell.value for cell in row]
                if any(cell.data_type == "f" for cell in row):
                    stored = next(islice(computed, line - done - 1, None))
                    done = line
                    values = [
                        v if s in self.no_result else s for v, s in zip(values, stored, strict=True)
                    ]
                if any(map(is_filled, values)):
                    yield Cells(line, list(map(_unescaped, values)))


def _unescaped(value: Any) -> Any:
    if isinstance(value, str):
        return _ESCAPED.sub(lambda m: chr(int(m[1], 16)), value)
    return value


def check_writable(path: Path, table: Table) -> None:
    _openpyxl()
    if len(table.extent[1]) > _MOST_COLUMNS:
        raise ValueError(f"A sheet holds at most {_MOST_COLUMNS:,} columns. Write .jsonl or .csv.")
    for row in table:
        for name, value in row.value.items():
            if len(str(_storable(value))) > _MOST_CHARACTERS:
                raise ValueError(
                    f"{row.place}: {name!r} has more than the {_MOST_CHARACTERS:,} characters that "
                    f"a cell of {path} holds. Write .jsonl or .csv."
                )


def write(file: Path, rows: list[Row], columns: list[str]) -> None:
    if len(rows) > _MOST_ROWS:
        raise ValueError(f"A sheet holds at most {_MOST_ROWS:,} rows. Write .jsonl or .csv.")
    openpyxl = _openpyxl()
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("chosen")

    def styled_cell(value: Any) -> Any:
        cell = openpyxl.cell.WriteOnlyCell(sheet, _storable(value))
        if isinstance(cell.value, str):
            # Never a formula or an error code, even once the cell is edited.
            cell.data_type = "s"
            cell.quotePrefix = cell.value.lstrip().startswith(tuple("=+-@"))
        return cell

    # A failed write would leave openpyxl's archive and generators open, and they print tracebacks.
    content = io.BytesIO()
    try:
        sheet.append(list(map(styled_cell, columns)))
        for row in rows:
            sheet.append([styled_cell(row.value.get(name)) for name in columns])
        sheet.close()
    except OSError:
        with suppress(Exception):
            sheet.close()
        raise
    book.save(content)
    file.write_bytes(content.getvalue())


def _storable(value: Any) -> Any:
    """What a cell would round or refuse goes in as text."""
    if isinstance(value, datetime.date | datetime.time) and not getattr(value, "tzinfo", None):
        return value
    if isinstance(value, int) and abs(value) < 10**_MOST_DIGITS:
        return value
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    text = jsontext.as_cell(value)
    if value is None:
        return None
    return _NEEDS_ESCAPE.sub(lambda m: f"_x{ord(m[0]):04X}_", text)
