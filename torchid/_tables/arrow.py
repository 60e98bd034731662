"""Parquet and Arrow files, a batch at a time."""

import json
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow
from pyarrow import ipc, parquet

from . import jsontext
from .compression import check_unpacked_size, format_suffix
from .table import FileTable, Place, ReadOptions, Row, Table, check_distinct

_BATCH = 256
_CANNOT_HOLD = (pyarrow.ArrowException, OverflowError, UnicodeError)


class ArrowTable(FileTable):
    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        self.format = "Parquet" if format_suffix(path) in (".parquet", ".pq") else "Arrow"

    def __iter__(self) -> Iterator[Row]:
        values = (value for batch in self._checked() for value in as_rows(batch))
        for number, value in enumerate(values, 1):
            yield Row(Place(self.path, "record", number), value)

    def batches(self, with_any_index: bool = False) -> Iterator[Any]:
        start = 0
        for batch in self._checked():
            yield _with_index(batch, start, with_any_index)
            start += len(batch)

    def _checked(self) -> Iterator[Any]:
        try:
            unpacked = 0
            for batch in self._read():
                check_distinct(batch.schema.names, self.path)
                unpacked += batch.nbytes
                check_unpacked_size(self.path, unpacked)
                yield from (batch.slice(at, _BATCH) for at in range(0, len(batch), _BATCH))
        except (pyarrow.ArrowException, OSError) as error:
            raise ValueError(
                f"{self.path} is damaged or is not {self.format} ({error}). Write it again."
            ) from None

    def _read(self) -> Iterator[Any]:
        if self.format == "Parquet":
            with parquet.ParquetFile(self.path, buffer_size=1 << 20, pre_buffer=False) as file:
                groups = map(file.metadata.row_group, range(file.num_row_groups))
                check_unpacked_size(self.path, sum(group.total_byte_size for group in groups))
                yield from file.iter_batches(_BATCH, use_threads=False)
            return
        with pyarrow.memory_map(str(self.path)) as source:
            if source.read_at(6, 0) == b"ARROW1":
                reader = ipc.open_file(source)
                yield from map(reader.get_batch, range(reader.num_record_batches))
            else:
                yield from ipc.open_stream(source)


def _with_index(batch: Any, start: int, is_needed: bool) -> Any:
    """pandas keeps a range index in the metadata alone, where it fits no subset of the rows."""
    try:
        described = batch.schema.pandas_metadata
        (index,) = described["index_columns"]
        first, step, label = index["start"], index["step"], index["name"]
    except (TypeError, ValueError, KeyError):
        return batch
    if (first, step, label) == (0, 1, None) and not is_needed:
        return batch  # It only counts the rows, and other readers would see a new column.
    name = "__index_level_0__" if label is None or label in batch.schema.names else str(label)
    types = {"pandas_type": "int64", "numpy_type": "int64", "metadata": None}
    described["columns"].append({"name": label, "field_name": name} | types)
    described["index_columns"] = [name]
    values = pyarrow.array(first + step * np.arange(start, start + len(batch), dtype=np.int64))
    metadata = batch.schema.metadata | {b"pandas": json.dumps(described).encode()}
    return batch.append_column(name, values).replace_schema_metadata(metadata)


def as_rows(batch: Any) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = batch.to_pylist()
    for field in batch.schema:
        if "arrow.json" in str(field.type) or "map<" in str(field.type):
            for row in rows:
                row[field.name] = _plain(row[field.name], field.type)
    return rows


def _plain(value: Any, kind: Any) -> Any:
    """Arrow hands over its JSON type as text, and a map as pairs."""
    if value is None:
        return None
    if getattr(kind, "extension_name", None) == "arrow.json":
        return jsontext.loads(value)
    if pyarrow.types.is_map(kind):
        return {key: _plain(item, kind.item_type) for key, item in value}
    if pyarrow.types.is_struct(kind):
        return {field.name: _plain(value[field.name], field.type) for field in kind}
    return [_plain(item, kind.value_type) for item in value] if isinstance(value, list) else value


def check_writable(table: Table) -> None:
    if (batches := table.batches()) is None:
        rows = iter(table)
        batches = (_from_rows(part) for part in iter(lambda: list(islice(rows, 4096)), []))
    joined: list[Any] = []
    for batch in batches:
        joined = [_joined([*joined, pyarrow.table(batch).slice(0, 0)]).schema.empty_table()]
    for name in joined[0].column_names:
        try:
            parquet.write_table(joined[0].select([name]), pyarrow.BufferOutputStream())
        except _CANNOT_HOLD as error:
            raise _cannot_hold(f"the column {name!r}", error) from None


def write(file: Path, suffix: str, table: Table, positions: Sequence[int]) -> None:
    if (batches := table.batches()) is None:
        chosen = _from_rows(table.take(positions), table.extent[1])
    else:
        wanted, parts, start = set(positions), [], 0
        for batch in batches:
            if local := [row for row in range(len(batch)) if start + row in wanted]:
                parts.append(pyarrow.table(batch.take(local)))
            start += len(batch)
        ranks = {position: rank for rank, position in enumerate(sorted(wanted))}
        chosen = _joined(parts).take([ranks[position] for position in positions])
    if suffix in (".parquet", ".pq"):
        parquet.write_table(chosen, file)
    else:
        opener = ipc.new_stream if suffix == ".arrow" else ipc.new_file
        with opener(str(file), chosen.schema) as writer:
            writer.write_table(chosen.unify_dictionaries())


def _from_rows(rows: list[Row], names: Iterable[str] | None = None) -> Any:
    columns = {}
    for name in names or dict.fromkeys(name for row in rows for name in row.value):
        try:
            columns[name] = pyarrow.array([row.value.get(name) for row in rows])
        except _CANNOT_HOLD as error:
            raise _cannot_hold(f"the column {name!r}", error) from None
    return pyarrow.table(columns)


def _joined(parts: list[Any]) -> Any:
    try:
        return pyarrow.concat_tables(parts, promote_options="permissive")
    except _CANNOT_HOLD as error:
        raise _cannot_hold("a column", error) from None


def _cannot_hold(what: str, error: Exception) -> ValueError:
    return ValueError(f"Parquet and Arrow cannot hold {what} as it is ({error}). Write .jsonl.")
