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
from .table import FileTable, Place, ReadOptions, Row, Table, check_distinct, is_ascending

_BATCH = 256
_GROUP_BYTES = 1 << 25
_CANNOT_HOLD = (pyarrow.ArrowException, OverflowError, UnicodeError)


class ArrowTable(FileTable):
    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        if format_suffix(path) in (".parquet", ".pq"):
            self.format = "Parquet"
        else:
            self.format = "Arrow"

    def __iter__(self) -> Iterator[Row]:
        values = (value for batch in self._checked() for value in as_rows(batch))
        for number, value in enumerate(values, 1):
            yield Row(Place(self.path, "record", number), value)

    def batches(self, with_any_index: bool = False) -> Iterator[Any]:
        start = 0
        for batch in self._checked():
            yield _with_index(_without_views(batch), start, with_any_index)
            start += len(batch)

    @property
    def class_names(self) -> dict[str, tuple[str, ...]]:
        metadata = next((batch.schema.metadata for batch in self._checked()), None) or {}
        try:
            features = json.loads(metadata[b"huggingface"])["info"]["features"]
            items = {n: f.get("feature", f) for n, f in features.items() if isinstance(f, dict)}
            classes = {name: each for name, each in items.items() if "names" in each}
            return {name: tuple(map(str, each["names"])) for name, each in classes.items()}
        except (KeyError, ValueError, TypeError, AttributeError):
            return {}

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


def _without_views(batch: Any) -> Any:
    """Polars writes Arrow's view types, from which Arrow cannot take rows."""
    fields = [field.with_type(_viewless(field.type)) for field in batch.schema]
    schema = pyarrow.schema(fields, batch.schema.metadata)
    if schema == batch.schema:
        return batch
    return batch.cast(schema)


def _viewless(kind: Any) -> Any:
    types = pyarrow.types
    if types.is_string_view(kind):
        return pyarrow.large_string()
    if types.is_binary_view(kind):
        return pyarrow.large_binary()
    if "_view" not in str(kind):
        return kind
    if types.is_struct(kind):
        return pyarrow.struct([field.with_type(_viewless(field.type)) for field in kind])
    if types.is_dictionary(kind):
        return pyarrow.dictionary(kind.index_type, _viewless(kind.value_type), kind.ordered)
    if types.is_map(kind):
        return pyarrow.map_(_viewless(kind.key_type), _viewless(kind.item_type))
    return pyarrow.large_list(_viewless(kind.value_type))


def _with_index(batch: Any, start: int, is_needed: bool) -> Any:
    """pandas keeps a range index in the metadata alone, where it fits no subset of the rows."""
    try:
        described = batch.schema.pandas_metadata
        (index,) = described["index_columns"]
        first = index["start"]
        step = index["step"]
        label = index["name"]
    except (TypeError, ValueError, KeyError):
        return batch
    if (first, step, label) == (0, 1, None) and not is_needed:
        return batch  # It only counts the rows, and other readers would see a new column.
    if label is None or label in batch.schema.names:
        name = "__index_level_0__"
    else:
        name = str(label)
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
    if isinstance(value, list):
        return [_plain(item, kind.value_type) for item in value]
    return value


def checked_schema(table: Table) -> Any:
    """Types that hold every row."""
    joined: list[Any] = []
    for batch in table.batches() or _in_batches(iter(table)):
        joined = [_joined([*joined, pyarrow.table(batch).slice(0, 0)]).schema.empty_table()]
    if not joined:
        return pyarrow.schema([(name, pyarrow.null()) for name in table.extent[1]])
    for name in joined[0].column_names:
        try:
            parquet.write_table(joined[0].select([name]), pyarrow.BufferOutputStream())
        except _CANNOT_HOLD as error:
            raise _cannot_hold(f"the column {name!r}", error) from None
    schema = joined[0].schema
    if table.class_names and b"huggingface" not in (schema.metadata or {}):
        features = {n: {"names": v, "_type": "ClassLabel"} for n, v in table.class_names.items()}
        schema = schema.with_metadata({"huggingface": json.dumps({"info": {"features": features}})})
    return schema


def write(file: Path, suffix: str, table: Table, positions: Sequence[int], schema: Any) -> None:
    """Rows in ascending order are written a group at a time."""
    batches = table.batches()
    if batches is None:
        parts = _in_batches(table.stream(positions))
        order = None
    else:
        wanted, order = np.unique(np.asarray(positions, np.int64), return_inverse=True)
        parts = _among(batches, wanted)
    is_parquet = suffix in (".parquet", ".pq")
    is_ordered = order is None or is_ascending(positions)
    # An Arrow file has one dictionary for all its batches.
    streams = is_ordered and (is_parquet or "dictionary<" not in str(schema))
    if suffix == ".arrow":
        opener = ipc.new_stream
    else:
        opener = ipc.new_file
    with (parquet.ParquetWriter if is_parquet else opener)(str(file), schema) as writer:
        for group in _groups(parts, _GROUP_BYTES if streams else np.inf):
            rows = _joined([schema.empty_table(), *group]).unify_dictionaries()
            writer.write_table(rows if is_ordered else rows.take(order))


def _in_batches(rows: Iterator[Row]) -> Iterator[Any]:
    return map(_from_rows, iter(lambda: list(islice(rows, 4096)), []))


def _among(batches: Iterable[Any], wanted: np.ndarray) -> Iterator[Any]:
    start = 0
    for batch in batches:
        first, last = np.searchsorted(wanted, [start, start + len(batch)])
        if last > first:
            yield pyarrow.table(batch.take(wanted[first:last] - start))
        start += len(batch)


def _groups(parts: Iterable[Any], most_bytes: float) -> Iterator[list[Any]]:
    group = []
    size = 0
    for part in parts:
        group.append(part)
        size += part.nbytes
        if size > most_bytes:
            yield group
            group = []
            size = 0
    if group:
        yield group


def _from_rows(rows: list[Row]) -> Any:
    columns = {}
    for name in dict.fromkeys(name for row in rows for name in row.value):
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
