"""One pass over a table's records, which finds what they are and every fault in them."""

import random
from dataclasses import dataclass, field
from typing import Any

from .._messages import note
from . import images
from .records.forms import Array, Chat, Needs, Picture, Record, Sound
from .records.reading import EmptyRow, Records
from .tables.table import Place, Row

_SAMPLE = 2000
_MEDIA_SAMPLE = 16  # A decoded image or sound is large.
_KINDS: dict[type, str] = {Array: "vector", Picture: "image", Sound: "audio"}


@dataclass(frozen=True)
class Contents:
    """What one pass over the records found."""

    records: Records
    kind: str  # text, image, audio or vector
    shapes: dict[str, int]
    sample: list[Row] = field(repr=False)  # From all over the data, in its order.
    has_media: bool = False
    may_reject: bool = True  # Whether any row has a label or a weight, which can reject its answer.


def read_through(records: Records, skip_empty: bool) -> tuple[Contents, frozenset[int]]:
    """Also returns the positions of the rows that are empty, or whose image cannot be read."""
    table = records.table
    is_file = table.format != "Python"
    names: dict[str, Any] = {}
    shapes: dict[str, int] = {}
    empty: dict[int, Place] = {}
    unreadable: dict[int, str] = {}
    sample = Reservoir(_SAMPLE)
    first_width = None
    has_media = False
    may_reject = False
    for position, row in enumerate(records.rows()):
        if is_file:
            names.update(row.value)
        try:
            record = records.read(row)
        except EmptyRow:
            if not skip_empty:
                raise
            empty[position] = row.place
            continue
        if skip_empty and isinstance(record, Picture) and (fault := _fault_of(record.source)):
            unreadable[position] = f"{row.place}: {fault}"
            continue
        width = _width_of(record, records.needs)
        if sample.seen == 0:
            first_width = width
            if type(record) in _KINDS:
                sample = Reservoir(_MEDIA_SAMPLE)
        elif width != first_width:
            raise ValueError(
                f"{row.place}: it is unlike the first row in kind or length. Correct or remove it."
            )
        has_media = has_media or _has_media(record)
        may_reject = may_reject or _may_reject(record)
        shapes[record.shape] = shapes.get(record.shape, 0) + 1
        sample.add((position, row))
    if unreadable:
        first = next(iter(unreadable.values()))
        if sample.seen == 0:
            raise ValueError(f"Cannot use {first}")
        note(f"Left out {len(unreadable):,} image(s), first {first}")
    if sample.seen == 0:
        raise ValueError(f"{table.name}: every row is empty. Set column= (--column) to another.")
    if empty:
        note(f"Left out {len(empty):,} row(s) with no example, first {next(iter(empty.values()))}.")
    left_out = frozenset((*empty, *unreadable))
    table.length = sample.seen + len(left_out)
    if is_file:
        table.extent = table.length, list(names)  # It would cost another pass.
    rows = [row for _, row in sorted(sample.items, key=lambda item: item[0])]
    kind = _KINDS.get(type(records.read(rows[0])), "text")
    usable = records.without(left_out, sample.seen)
    return Contents(usable, kind, shapes, rows, has_media, may_reject), left_out


def _fault_of(source: Any) -> str | None:
    try:
        if images.is_encoded(source):
            with images.opened(source) as image:
                image.load()
    except ValueError as error:
        return str(error)
    return None


def _width_of(record: Record, needs: Needs) -> int | None:
    if needs.vectors and type(record) is Array:
        return len(record.values)
    return None


def _has_media(record: Record) -> bool:
    return type(record) in (Picture, Sound) or (type(record) is Chat and bool(record.media))


def _may_reject(record: Record) -> bool:
    if record.label is not None:
        return True
    if type(record) is not Chat:
        return False
    return any(turn.role == "assistant" and not turn.scored for turn in record.turns)


class Reservoir:
    """A uniform sample of a stream, which is the same on every run."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.seen = 0
        self.items: list[Any] = []
        self._chance = random.Random(0).random

    def add(self, item: Any) -> None:
        self.seen += 1
        if self.seen <= self.size:
            self.items.append(item)
            return
        slot = int(self._chance() * self.seen)
        if slot < self.size:
            self.items[slot] = item
