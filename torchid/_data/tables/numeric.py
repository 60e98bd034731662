"""Numbers with either decimal mark, and a matrix from a CSV file of them."""

import re
from collections.abc import Collection, Iterable
from functools import cache
from pathlib import Path

import numpy as np

from ..._messages import note
from .decoding import TextFile
from .delimited import DELIMITERS, read_grid
from .grids import Cells

SUFFIXES = (".csv", ".tsv", ".tab", ".txt")
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(?=\{mark}?\d)([1-9]\d{{0,2}}([{other} '’]\d{{3}})+|\d*)"
        rf"(\{mark}\d*)?([eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_SPELLINGS = str.maketrans({"−": "-", "\xa0": " ", "\u202f": " "})
_MISSING = {"nan", "na", "n/a", "#n/a", "null", "inf", "-inf", "+inf", "infinity"}


def read_matrix(
    path: Path,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    header: bool | None,
    left_out: Collection[str] = (),
) -> np.ndarray:
    """``left_out`` are names of columns that are no part of the matrix."""
    _check_mark(decimal)
    lines = [line.translate(_SPELLINGS) for line in TextFile(path, encoding, "cp1252").lines()]
    grid = read_grid(path, lines.__iter__, delimiter, lambda _: False, (*DELIMITERS, " "))
    rows = [Cells(line, [cell.strip() for cell in cells]) for line, cells in grid]
    columns = list(range(grid.width))
    if _has_header(path, rows[0]) if header is None else header:
        names, *rows = rows
        if not names.cells[0]:
            note(f"{path}: the first column has no name, and was skipped as row labels.")
            columns.remove(0)
        for column, name in enumerate(names.cells):
            if name.lower() in left_out:
                note(f"{path}: the column {name!r} is no feature, and was left out.")
                columns.remove(column)
    if not rows:
        raise ValueError(f"{path} has a header but no numbers. Add at least one row.")
    rows = [Cells(line, [cells[column] for column in columns]) for line, cells in rows]
    placed = ((f"{path}, line {line}", cells) for line, cells in rows)
    decimal = decimal or _decimal_mark(placed)
    plain = _to_points(decimal)
    matrix = np.full((len(rows), len(rows[0].cells)), np.nan)
    for values, (line, cells) in zip(matrix, rows, strict=True):
        is_number = _NUMBERS[decimal].fullmatch
        values[:] = [float(cell.translate(plain)) if is_number(cell) else np.nan for cell in cells]
        if not np.isfinite(values).all():
            column = np.flatnonzero(~np.isfinite(values))[0]
            raise ValueError(
                f"{path}, line {line}, column {columns[column] + 1}: {cells[column][:40]!r} "
                f"is not a finite number with the decimal mark {decimal!r}. Correct or remove it; "
                "--header skips a row of names."
            )
    return matrix


def _has_header(path: Path, first: Cells) -> bool:
    cells = first.cells
    if len(cells) > 2 and cells == [str(column) for column in range(len(cells))]:
        raise ValueError(
            f"{path}, line {first.line}: 0, 1, 2, … is ambiguous, as it may name the columns. "
            "Pass --header or --no-header."
        )
    if cells == ["", *map(str, range(len(cells) - 1))]:
        return True
    return not any(
        cell.lower() in _MISSING or any(number.fullmatch(cell) for number in _NUMBERS.values())
        for cell in cells
    )


def with_decimal_points(texts: Collection[str], decimal: str | None, what: str) -> dict[str, str]:
    """Each text as Python reads a number. Empty unless all are numbers, and some need that."""
    _check_mark(decimal)
    if decimal != "," and not any("," in text for text in texts):
        return {}
    cells = {text: text.translate(_SPELLINGS).strip() for text in texts}
    if not any(all(map(number.fullmatch, cells.values())) for number in _NUMBERS.values()):
        return {}
    decimal = decimal or _decimal_mark([(what, cells.values())])
    if not all(map(_NUMBERS[decimal].fullmatch, cells.values())):
        raise ValueError(f"{what} do not have the decimal mark {decimal!r}. Change --decimal.")
    return {text: cell.translate(_to_points(decimal)) for text, cell in cells.items()}


def _check_mark(decimal: str | None) -> None:
    if decimal not in (None, *_NUMBERS):
        raise ValueError(f"--decimal must be '.' or ',', got {decimal!r}.")


@cache
def _to_points(decimal: str) -> dict[int, str]:
    return str.maketrans(dict.fromkeys(" '’.,", "") | {decimal: "."})


def _decimal_mark(places: Iterable[tuple[str, Iterable[str]]]) -> str:
    """The first value that fits only one mark decides. 1,234 alone could be either."""
    doubtful = None
    for place, cells in places:
        for cell in cells:
            fitting = [mark for mark, number in _NUMBERS.items() if number.fullmatch(cell)]
            if len(fitting) == 1:
                return fitting[0]
            if fitting and "," in cell:
                doubtful = doubtful or f"{place}: {cell!r}"
    if doubtful:
        raise ValueError(
            f"{doubtful} is ambiguous: the comma may mark decimals or thousands. "
            "Pass --decimal , or --decimal ."
        )
    return "."
