"""Grids of cells, in a CSV file or on a sheet: where the header is, and how wide the rows are."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from itertools import islice, pairwise, starmap
from pathlib import Path
from typing import Any, NamedTuple

from ..._messages import note
from .table import FileTable, Place, Row, check_distinct

SAMPLE_ROWS = 200
_MOST_TITLES = 20
_NUMBER = re.compile(r"\s*[+-]?\d[\d.,:/ T+-]*$")  # A number, or a date.


class Cells(NamedTuple):
    line: int
    cells: list[Any]


def is_filled(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(cell.strip())
    return cell is not None


def usual_width(rows: list[Cells]) -> tuple[int, float]:
    """The commonest number of cells, the later rows winning a tie, and its share of the rows."""
    width, count = Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0]
    return width, count / len(rows)


class Grid:
    """Rows of equal length, without titles. ``parse`` yields the rows that are not empty."""

    def __init__(
        self,
        path: Path,
        parse: Callable[[], Iterator[Cells]],
        is_name: Callable[[str], bool],
        unit: str,
        advice: str,
        has_titles: bool = True,
    ) -> None:
        self.path = path
        self.parse = parse
        self.unit = unit
        self.advice = advice
        sample = list(islice(parse(), SAMPLE_ROWS))
        if not sample:
            raise ValueError(f"{path} is empty. Pass a file with at least one row.")
        texts = list(map(_as_texts, sample))
        if has_titles:
            self.titles = _count_titles(texts, is_name)
        else:
            self.titles = 0
        self.below_first = [row.cells for row in texts[self.titles + 1 :]]
        self.first = sample[self.titles]
        if self.titles:
            note(f"{path}: the text above {unit} {self.first.line} was skipped as a title.")
        self.width = len(self.first.cells)
        if not is_filled(self.first.cells[-1]):
            # Spreadsheets pad rows with empty cells.
            self.width = max(
                column + 1
                for _, cells in islice(parse(), self.titles, None)
                for column, cell in enumerate(cells[: self.width])
                if is_filled(cell)
            )

    def __iter__(self) -> Iterator[Cells]:
        width = self.width
        for row in islice(self.parse(), self.titles, None):
            line, cells = row
            if len(cells) == width:
                yield row
                continue
            if len(cells) < width or any(map(is_filled, cells[width:])):
                raise ValueError(
                    f"{self.path}, {self.unit} {line}: {len(cells)} values, but {self.unit} "
                    f"{self.first.line} has {width}. {self.advice}"
                )
            yield Cells(line, cells[:width])


class GridTable(FileTable):
    def use(self, grid: Grid) -> None:
        self.grid = grid
        self.names = _as_texts(grid.first).cells[: grid.width]
        place = Place(self.path, grid.unit, grid.first.line)
        if self.options.header is False:
            self.names = [str(column + 1) for column in range(grid.width)]
        elif self.options.header is None and not any(map(self.options.is_name, self.names)):
            _check_is_header(self.names, grid.below_first, place)
        if self.options.header is not False and self.names.count("") > 1:
            raise ValueError(
                f"{place}: several columns have no name, as in a header of two rows or with "
                "merged cells. Give each column one name, in one row."
            )
        check_distinct(self.names, place)

    def __iter__(self) -> Iterator[Row]:
        return starmap(self._row, self._cells())

    def rows_at(self, wanted: Collection[int]) -> Iterator[tuple[int, Row]]:
        numbered = zip(range(max(wanted, default=-1) + 1), self._cells(), strict=False)
        return ((position, self._row(*row)) for position, row in numbered if position in wanted)

    def _cells(self) -> Iterator[Cells]:
        return islice(self.grid, self.options.header is not False, None)

    def _row(self, line: int, cells: list[Any]) -> Row:
        # A strict zip is several times slower, and the grid has checked the width.
        return Row(Place(self.path, self.grid.unit, line), dict(zip(self.names, cells)))  # noqa: B905


def _as_texts(row: Cells) -> Cells:
    return Cells(row.line, ["" if cell is None else str(cell) for cell in row.cells])


def _check_is_header(names: list[str], rows: list[list[str]], place: Place) -> None:
    """Raises if the first row reads as data, which a header would silently swallow."""
    rows = [row for row in rows if row != names]  # Joined files repeat their header.
    like_data = []
    for column, name in enumerate(names):
        values = [row[column] for row in rows if column < len(row) and row[column].strip()]
        if not (name.strip() and values):
            continue
        are_numbers = all(map(_NUMBER.match, values))
        if are_numbers and not _NUMBER.match(name):
            return
        is_sentence = len(name.split()) > 3 or name.rstrip().endswith(("?", "!", "。", "？"))
        if are_numbers or is_sentence or name in values:
            like_data.append(name)
    if like_data:
        raise ValueError(
            f"{place} seems to be an example, and not the columns' names: it has "
            f"{like_data[0][:40]!r}. Pass --no-header, or --header if it does name them."
        )


def _count_titles(rows: list[Cells], is_name: Callable[[str], bool]) -> int:
    width = usual_width(rows)[0]
    for position, (row, following) in enumerate(pairwise(rows[: _MOST_TITLES + 1])):
        filled = [cell for cell in row.cells if cell.strip()]
        is_prose = any(re.search(r"[^\W\d_eE]", cell) for cell in filled)
        stands_alone = width > 1 and (filled == row.cells[:1] or len(row.cells) < width - 1)
        apart = (
            width == 1 or following.line > row.line + 1 or len(row.cells) != len(following.cells)
        )
        above_names = apart and any(map(is_name, following.cells))
        if any(map(is_name, row.cells)) or not (is_prose and (stands_alone or above_names)):
            return position
    return min(len(rows) - 1, _MOST_TITLES)
