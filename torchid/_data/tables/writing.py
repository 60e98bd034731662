"""Chosen rows, fetched by a second pass, in the format that a file's extension names."""

from collections import deque
from collections.abc import Iterable, Sequence
from pathlib import Path

from . import compression, delimited, json_files, plain_text, workbook
from .opening import ARROW_SUFFIXES, TEXT_SUFFIXES
from .table import Table, is_ascending, stamp

SUFFIXES = (*TEXT_SUFFIXES, *ARROW_SUFFIXES, ".xlsx")


class Writer:
    """Raises when it is made, before the slow part, for whatever the format could not hold.

    ``text_column`` is what a .txt file holds.
    """

    def __init__(
        self, path: Path, table: Table, text_column: str | None, escape_formulas: bool
    ) -> None:
        self.path = path
        self.table = table
        self.text_column = text_column
        self.escape_formulas = escape_formulas
        self.suffix = compression.format_suffix(path)
        self.stamp = stamp(table)
        if self.suffix == ".txt":
            deque((plain_text.as_line(path, row, text_column) for row in table), 0)
        elif self.suffix == ".xlsx":
            workbook.check_writable(path, table)
        elif self.suffix in ARROW_SUFFIXES:
            from . import arrow

            self.schema = arrow.checked_schema(table)

    def write(self, temporary: Path, positions: Sequence[int]) -> None:
        """Into the file that will take the place of ``path``."""
        table = self.table
        if stamp(table) != self.stamp:
            raise ValueError(f"{table.name} changed while rows were being chosen. Run again.")
        if self.suffix in ARROW_SUFFIXES:
            from . import arrow

            arrow.write(temporary, self.suffix, table, positions, self.schema)
        elif self.suffix == ".xlsx":
            workbook.write(temporary, table.take(positions), table.extent[1])
        else:
            with compression.create(temporary, self.path) as stream:
                for text in self._as_text(positions):
                    # Half of a surrogate pair goes out as the JSON escape that it came in as.
                    stream.write(text.encode("utf-8", "backslashreplace"))

    def _as_text(self, positions: Sequence[int]) -> Iterable[str]:
        if self.suffix in json_files.LINE_SUFFIXES:
            lines = self.table.json_lines()
        else:
            lines = None
        if lines is not None and is_ascending(positions):
            return (f"{line}\n" for line in self.table.among(lines, positions))
        path = self.path
        rows = self.table.stream(positions)
        if self.suffix in delimited.SUFFIXES:
            return delimited.render(path, rows, self.table.extent[1], self.escape_formulas)
        if self.suffix == ".txt":
            return (plain_text.as_line(path, row, self.text_column) for row in rows)
        return json_files.render(path, rows, self.table)
