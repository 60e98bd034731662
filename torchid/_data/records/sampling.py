"""A few records from all over the data, which is often sorted. Its items may be whole batches."""

import os
import random
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, default_collate

from ..._messages import note
from ..tables.containers import as_table, length_of, library_of
from ..tables.loaders import split_batch, unpacked
from ..tables.table import Place, ReadOptions, Row
from .forms import Needs, Record
from .reading import Records
from .turns import is_chat
from .values import is_numeric, media_kind

T = TypeVar("T")
# A stream may be endless, so it is read only this far.
_STREAM_ITEMS = 1 << 14
_STREAM_BYTES = 1 << 28
# How many dimensions one example's input has.
_DIMENSIONS = {"input_ids": 1, "pixel_values": 3, "input_features": 2, "input_values": 1}


def sample_records(
    data: Any,
    needs: Needs,
    columns: tuple[str | None, str | None],
    count: int,
    chance: random.Random,
    rows_if_whole: Callable[[Any], int],
) -> tuple[list[Record], list[Mapping[str, Any]]]:
    """About ``count`` rows in all: records, and the batches that must not be split."""
    if isinstance(data, str | os.PathLike | Records) or library_of(data):
        records = Records.of(data, needs, *columns)
        return list(map(records.read, _reservoir(records.rows(), count, chance))), []
    # Accelerate's wrapper may wait for the other ranks, and only one of them samples.
    data = getattr(data, "base_dataloader", data)
    pieces: list[tuple[Row, int]] = []
    for number, item in _reservoir(_items(data, count, chance), count, chance):
        size = rows_if_whole(item)
        values = [item] if size else _split(item, data, needs)
        pieces += [(Row(Place(None, "data", number), value), size) for value in values]
    kept = []
    for position in chance.sample(range(len(pieces)), len(pieces)):
        if count > 0:
            kept.append(position)
            count -= pieces[position][1] or 1
    pieces = [pieces[position] for position in sorted(kept)]
    rows = [row for row, size in pieces if not size]
    whole = [r.value for r, n in pieces if n]
    records = Records.of([row.value for row in rows], needs, *columns)
    if not pieces:
        raise ValueError("data is empty: it holds no examples. Add at least one.")
    return list(map(records.read, rows)), whole


def _split(item: Any, data: Any, needs: Needs) -> Iterable[Any]:
    if isinstance(data, DataLoader) and data.batch_sampler is not None:
        return split_batch(item, data.collate_fn is default_collate)
    return examples_in(item, needs)


def _items(data: Any, count: int, chance: random.Random) -> Iterable[tuple[int, Any]]:
    """With their positions. Where the data has an index, only ``count`` of them are fetched."""

    def some() -> list[int]:
        return sorted(chance.sample(range(len(data)), min(count, len(data))))

    if isinstance(data, DataLoader):
        if not _fetches_by_index(data):
            return enumerate(data if length_of(data) else _opening(data))
        # The sampler's rows alone: the others may be held out.
        rows = (row for batch in data.batch_sampler or () for row in batch)
        chosen = _reservoir(rows, count, chance)
        return ((row, data.collate_fn([data.dataset[row]])) for row in chosen)
    if isinstance(data, Mapping | Tensor) and not type(data).__name__.endswith("DatasetDict"):
        return [(0, data)]
    if isinstance(data, list | tuple | Dataset) and not isinstance(data, IterableDataset):
        return ((position, data[position]) for position in some())
    if type(data).__module__ == "datasets.arrow_dataset":
        positions = some()
        return zip(positions, _values(data.select(positions)), strict=True)
    return enumerate(_values(data) if length_of(data) else _opening(_values(data)))


def _values(data: Any) -> Iterator[Any]:
    return (row.value for row in as_table(data, ReadOptions()))


def _fetches_by_index(loader: DataLoader) -> bool:
    """A subclass may change the batches as it yields them."""
    has_index = type(loader) is DataLoader and not isinstance(loader.dataset, IterableDataset)
    return has_index and length_of(loader.batch_sampler) is not None


def _opening(stream: Iterable[T]) -> Iterator[T]:
    size = 0
    for count, item in enumerate(stream, 1):
        yield item
        size += _bytes_in(item)
        if count >= _STREAM_ITEMS or size >= _STREAM_BYTES:
            note(f"Calibrating on the stream's first {count:,} items. Shuffle it if it is sorted.")
            return


def _bytes_in(item: Any) -> int:
    values = item.values() if isinstance(item, Mapping) else item
    values = values if isinstance(item, Mapping | tuple | list) else [item]
    return sum(getattr(value, "nbytes", 0) for value in values)


def _reservoir(items: Iterable[T], count: int, chance: random.Random) -> list[T]:
    """A uniform sample, in the items' order."""
    kept: list[tuple[int, T]] = []
    for position, item in enumerate(items):
        if position < count:
            slot = position
        else:
            slot = chance.randrange(position + 1)
        if slot < count:
            kept[slot : slot + 1] = [(position, item)]
    return [item for _, item in sorted(kept, key=lambda each: each[0])]


def examples_in(item: Any, needs: Needs) -> Iterator[Any]:
    if _is_batch(item, needs):
        yield from split_batch(item)
    else:
        yield from unpacked(dict(item)) if isinstance(item, Mapping) else [item]


def _is_batch(item: Any, needs: Needs) -> bool:
    """Numbers are a batch unless they are plainly one example."""
    if isinstance(item, str) or is_chat(item) or media_kind(item):
        return False
    if isinstance(item, Mapping):
        for name, dimensions in _DIMENSIONS.items():
            if name in item and is_numeric(item[name]):
                return _dimensions(item[name]) > dimensions
        return all(_dimensions(value) and not is_chat(value) for value in item.values())
    if isinstance(item, tuple):
        return not (isinstance(item[0], str) or media_kind(item[0]) or not _dimensions(item[-1]))
    is_raw_image = str(getattr(item, "dtype", "")).endswith("uint8") and item.ndim == 3
    is_tokens = needs.kinds == ("text",) and is_numeric(item) and _dimensions(item) == 1
    return bool(_dimensions(item)) and not (is_raw_image or is_tokens)


def _dimensions(value: Any) -> int:
    if isinstance(value, list | tuple):
        return 1 + (_dimensions(value[0]) if value else 0)
    return int(getattr(value, "ndim", 0))
