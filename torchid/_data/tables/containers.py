"""Whatever Python users hold their rows in, as a table. No container's library is imported."""

import os
import pickle
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from ..._storage.files import scratch_file
from .compression import format_suffix
from .opening import SUFFIXES, DataFile, open_table
from .table import Place, ReadOptions, Row, Table, check_distinct

_SLICE = 1024


class Container(Table):
    def __init__(
        self,
        name: str,
        values: Callable[[], Iterable[Any]],
        length: int | None,
        class_names: dict[str, tuple[str, ...]] | None = None,
    ) -> None:
        self._class_names = class_names or {}
        self.name = name
        self.format = "Python"
        self.values = values
        self.length = length
        self.repeatable = length is not None

    def __iter__(self) -> Iterator[Row]:
        for number, value in enumerate(self.values()):
            yield Row(Place(None, self.name, number), value)

    @property
    def class_names(self) -> dict[str, tuple[str, ...]]:
        return self._class_names


class EditedTable(Table):
    """Another table's rows, with the cells that ``edit`` gives for a position and a row."""

    def __init__(self, table: Table, edit: Callable[[int, Row], Mapping[Any, Any]]) -> None:
        self.table = table
        self.edit = edit
        self.name = table.name
        self.format = table.format
        self.length = table.length

    def __iter__(self) -> Iterator[Row]:
        for position, row in enumerate(self.table):
            cells = self.edit(position, row)
            if cells:
                row = row._replace(value={**row.value, **cells})
            yield row

    @property
    def files(self) -> list[Path]:
        return self.table.files

    @property
    def class_names(self) -> dict[str, tuple[str, ...]]:
        return self.table.class_names


def as_table(data: Any, options: ReadOptions, name: str = "data") -> Table:
    if isinstance(data, Table):
        return data
    if isinstance(data, DataFile):
        return data.open(options.is_name)
    if isinstance(data, os.PathLike) or (isinstance(data, str) and names_files(data)):
        return open_table(Path(data), options)
    if isinstance(data, Mapping) and type(data).__name__.endswith("DatasetDict"):
        raise TypeError(f"{name} has the splits {list(data)}. Pass one, such as {name}['train'].")
    indexable = hasattr(data, "__getitem__") and hasattr(data, "__len__")
    known = indexable or isinstance(data, Iterable) or library_of(data) in ("polars", "pyarrow")
    if isinstance(data, str | bytes | Mapping | set | frozenset) or not known:
        raise TypeError(
            f"{name} must be a sequence of examples, a data frame, a DataLoader or a file's path, "
            f"got {type(data).__name__}. Pass a list, or one split of a dataset."
        )
    if any(kind.__name__ == "DataLoader" for kind in type(data).__mro__):
        from .loaders import check_order, unbatched

        check_order(data)
        return Container(name, lambda: unbatched(data), length_of(data.dataset))
    if library_of(data) == "polars" and hasattr(data, "collect"):
        data = data.collect()
    return Container(name, lambda: _values_in(data, name), length_of(data), _class_names_of(data))


def _class_names_of(data: Any) -> dict[str, tuple[str, ...]]:
    if not hasattr(data, "with_format"):
        return {}
    features = getattr(data, "features", None) or {}
    items = {name: getattr(each, "feature", each) for name, each in features.items()}  # Of lists.
    return {name: tuple(each.names) for name, each in items.items() if hasattr(each, "names")}


def library_of(value: Any) -> str | None:
    libraries = (kind.__module__.partition(".")[0] for kind in type(value).__mro__)
    return next((name for name in libraries if name in ("pandas", "polars", "pyarrow")), None)


def length_of(data: Any) -> int | None:
    try:
        return len(data)
    except TypeError:
        return None


class RowSpool:
    """Values that wait in an unnamed file of our own."""

    def __init__(self) -> None:
        self._file = scratch_file(self)
        self._starts = array("q")

    def add(self, value: Any) -> int:
        self._starts.append(self._file.seek(0, os.SEEK_END))
        pickle.dump(value, self._file)
        return len(self) - 1

    def __len__(self) -> int:
        return len(self._starts)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, place: int) -> Any:
        self._file.seek(self._starts[place])
        return pickle.load(self._file)


def spooled(table: Table) -> Table:
    """A table that can be read twice."""
    if table.repeatable:
        return table
    spool = RowSpool()
    for row in table:
        spool.add(row.value)
    return Container(table.name, spool.__iter__, len(spool), table.class_names)


def names_files(text: str) -> bool:
    return bool(text) and (os.path.exists(text) or format_suffix(Path(text)) in SUFFIXES)


def _values_in(data: Any, name: str) -> Iterator[Any]:
    library = library_of(data)
    if library == "pandas" and hasattr(data, "iloc"):
        for start in range(0, len(data), _SLICE):
            part = data.iloc[start : start + _SLICE]
            part = part.astype(object).where(part.notna(), None)
            if part.ndim == 2:
                check_distinct(list(part.columns), name)
            yield from part.to_dict("records") if part.ndim == 2 else part
    elif library == "polars":
        for start in range(0, len(data), _SLICE):
            part = data.slice(start, _SLICE)
            yield from part.to_dicts() if hasattr(part, "to_dicts") else part.to_list()
    elif library == "pyarrow":
        yield from _arrow_values(data)
    elif getattr(getattr(data, "dtype", None), "names", None):
        yield from (dict(zip(data.dtype.names, row.tolist(), strict=True)) for row in data)
    elif hasattr(data, "with_format") and hasattr(data, "features"):
        yield from _dataset_values(data)
    elif hasattr(data, "__iter__"):
        yield from data
    else:
        yield from (data[row] for row in range(len(data)))


def _dataset_values(data: Any) -> Iterator[Any]:
    """A `datasets` set in a data frame's format would yield a frame for each row."""
    for row in data:
        yield from _values_in(row, "data") if library_of(row) else [row]


def _arrow_values(data: Any) -> Iterator[Any]:
    from .arrow import as_rows

    if not hasattr(data, "schema"):
        yield from (value.as_py() for value in data)
        return
    if hasattr(data, "num_rows"):
        batches = [data]
    else:
        batches = data
    for batch in data.to_batches() if hasattr(data, "to_batches") else batches:
        for start in range(0, len(batch), _SLICE):
            yield from as_rows(batch.slice(start, _SLICE))
