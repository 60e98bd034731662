"""A path as a table, by its extension."""

import glob
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from . import delimited, json_files, workbook
from .compression import format_suffix
from .folders import open_files, open_folder
from .plain_text import open_text
from .table import ReadOptions, Table

ARROW_SUFFIXES = (".parquet", ".pq", ".arrow", ".feather")
TEXT_SUFFIXES = (*delimited.SUFFIXES, *json_files.SUFFIXES, ".txt")
SUFFIXES = (*TEXT_SUFFIXES, *ARROW_SUFFIXES, *workbook.SUFFIXES)


@dataclass(frozen=True)
class DataFile:
    """A path, with the options that settle how it is read. It serves wherever a path does.

    Attributes:
        path: A file, a folder or a glob.
        encoding: Of a text file, such as ``"cp1251"``. By default it is found.
        delimiter: Of a CSV file, or ``"tab"``. By default it is found.
        header: Whether a CSV file's first row names its columns.
        sheet: The sheet of a workbook that has several.
        key: The tensor's name in a safetensors file that holds several matrices.
        decimal: The decimal mark of numbers in a text file, ``"."`` or ``","``. By default it is
            found.

    Example:
        >>> from torchid.data_selection import DataFile, inspect_data
        >>> inspect_data(DataFile("queries.csv", encoding="utf-8")).summary["rows"]
        60
    """

    path: str | os.PathLike[str]
    encoding: str | None = None
    delimiter: str | None = None
    header: bool | None = None
    sheet: str | None = None
    key: str | None = None
    decimal: str | None = None

    def __fspath__(self) -> str:
        return os.fspath(self.path)

    def open(self, is_name: Callable[[str], bool]) -> Table:
        options = ReadOptions(self.encoding, self.delimiter, self.header, self.sheet, is_name)
        return open_table(Path(self.path), options)


def is_glob(path: Path) -> bool:
    return not os.path.exists(path) and re.search(r"[*?[]", str(path)) is not None


def open_table(path: Path, options: ReadOptions) -> Table:
    path = path.expanduser()
    opener = partial(_open_file, options=options)
    if is_glob(path):
        files = [Path(name) for name in glob.glob(str(path), recursive=True)]
        files = [file for file in files if file.is_file()]
        if not files:
            raise FileNotFoundError(f"No file matches {path}. Check the pattern.")
        root = Path(os.path.commonpath([file.parent for file in files]))
        return open_files(path, root, files, SUFFIXES, opener)
    if path.is_dir():
        return open_folder(path, SUFFIXES, opener)
    return opener(path)


def _open_file(path: Path, options: ReadOptions) -> Table:
    suffix = format_suffix(path)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. Check the path.")
    if not path.is_file():
        raise ValueError(f"{path} is a pipe or a device, and data is read twice. Save it first.")
    if suffix not in SUFFIXES:
        raise ValueError(f"{path} has an unknown extension. Use one of {', '.join(SUFFIXES)}.")
    if suffix in ARROW_SUFFIXES:
        from .arrow import ArrowTable

        return ArrowTable(path, options)
    if suffix in workbook.SUFFIXES:
        return workbook.WorkbookTable(path, options)
    if suffix == ".txt":
        return open_text(path, options)
    if suffix in delimited.SUFFIXES or options.delimiter:
        return delimited.DelimitedTable(path, options)
    return json_files.JsonTable(path, options)
