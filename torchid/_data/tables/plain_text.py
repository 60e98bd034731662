"""Text files with one example on each line."""

import re
from collections.abc import Iterator
from pathlib import Path

from . import jsontext
from .decoding import TextFile
from .delimited import DelimitedTable
from .table import FileTable, Place, ReadOptions, Row, Table


class LinesTable(FileTable):
    format = "text"

    def __init__(self, text: TextFile, options: ReadOptions) -> None:
        super().__init__(text.path, options)
        self.text = text

    def __iter__(self) -> Iterator[Row]:
        for number, line in self.text.filled_lines():
            yield Row(Place(self.path, "line", number), {"text": line})


def open_text(path: Path, options: ReadOptions) -> Table:
    """Excel's "Unicode text" is a TSV named .txt."""
    text = TextFile(path, options.encoding)
    cells = next(text.lines(), "")[:4096].split("\t")
    if options.delimiter or (len(cells) > 1 and any(map(options.is_name, cells))):
        return DelimitedTable(path, options, text)
    return LinesTable(text, options)


def as_line(path: Path, row: Row, column: str | None) -> str:
    value = row.value.get(column, [])
    if isinstance(value, list) or re.search(r"[\r\n]", jsontext.as_cell(value)):
        raise ValueError(
            f"{row.place} is not one line of text, so {path} could not hold it. "
            "Write .jsonl or .csv."
        )
    return jsontext.as_cell(value) + "\n"
