"""The rows that earlier rounds chose, found in today's pool from those rounds' files."""

import hashlib
import os
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._data.corpus import Corpus
from .._data.matching import add_matches, content_columns, rows_like
from .._data.records.conversion import as_columns
from .._data.records.exchanges import exchanges_of
from .._data.records.forms import Picture, Record, Sound
from .._data.records.reading import Records
from .._data.records.shapes import Names
from .._messages import warn
from .._storage.files import file_checksum


@dataclass(frozen=True)
class EarlierRows:
    """Positions count all rows."""

    chosen: list[int]
    copies: set[int]  # Other rows with the same content, which would be no new choice.


def names_files(initial: Any) -> bool:
    files = initial if isinstance(initial, list | tuple) else [initial]
    return bool(files) and all(isinstance(each, str | os.PathLike) for each in files)


def earlier_rows(initial: Any, corpus: Corpus) -> EarlierRows:
    """``initial`` is a file, or a list of them."""
    if corpus.table is None:
        raise ValueError(
            "Earlier rounds' rows are found by their content, and a matrix has none. Pass the "
            "data, with the matrix as embeddings= (--embeddings), or give positions."
        )
    chosen: dict[int, None] = {}
    copies: set[int] = set()
    for file in initial if isinstance(initial, list | tuple) else [initial]:
        earlier = Corpus.open(file, named=[corpus.column, corpus.completion], name="initial")
        matches = _matches(earlier, corpus)
        if not any(matches):
            raise ValueError(
                f"No row of {earlier.rows.name} is in {corpus.rows.name}. Pass a file that select "
                "wrote for this data."
            )
        usable = [[row for row in rows if row not in corpus.left_out] for rows in matches]
        gone = [number for number, rows in enumerate(usable) if not rows]
        if gone:
            warn(
                f"{len(gone):,} earlier row(s) are no longer in the pool, and do not count in the "
                f"size. The first is {earlier.rows.take(gone[:1])[0].place}."
            )
        taken: set[int] = set()
        for rows in filter(None, usable):
            row = next((each for each in rows if each not in taken), rows[0])
            taken.add(row)
            chosen[row] = None
            copies.update(rows)
    return EarlierRows(list(chosen), copies - chosen.keys())


def _matches(earlier: Corpus, corpus: Corpus) -> list[list[int]]:
    lines = [as_columns(row.value) for row in earlier.rows]
    matches: list[list[int]] = [[] for _ in lines]
    if corpus.contents is None:
        with suppress(ValueError):  # Beside ready embeddings, the rows need have no text.
            corpus = corpus.read(skip_empty=True, for_a_model=True)
    if corpus.kind in ("image", "audio"):
        # By the bytes, if a file has moved.
        for key in (_file_of, _bytes_of):
            _add_by(key, matches, earlier, corpus)
        return matches
    columns = content_columns(corpus)
    names = [Names(earlier.rows.extent[1]).find(column) for column in columns]
    if None not in names:
        renamed = [dict(zip(columns, map(line.get, names), strict=True)) for line in lines]
        matches = rows_like(renamed, corpus, columns)  # type: ignore[arg-type]
    if corpus.has_answers and not all(matches):
        _add_by(_last_exchange, matches, earlier, corpus)  # A training format has other columns.
    return matches


def _add_by(
    key: Callable[[Record], Any], matches: list[list[int]], earlier: Corpus, corpus: Corpus
) -> None:
    if all(matches):
        return
    records = Records(earlier.rows, corpus.records.needs)
    if corpus.column is not None and earlier.has_column(corpus.column):
        records = Records(earlier.rows, corpus.records.needs, corpus.column, corpus.completion)
    wanted = []
    for row in earlier.rows:
        try:
            wanted.append(key(records.read(row)))
        except ValueError:
            wanted.append(None)  # It is reported as a row that was not found.

    def keys() -> Iterator[tuple[int, Any]]:
        yield from zip(corpus.positions().tolist(), map(key, corpus.records), strict=True)

    add_matches(matches, wanted, keys())


def _file_of(record: Record) -> str | None:
    if isinstance(record, Picture | Sound) and isinstance(record.source, Path):
        return unicodedata.normalize("NFC", os.path.realpath(record.source))
    return None


def _bytes_of(record: Record) -> str | None:
    source = getattr(record, "source", None)
    if isinstance(source, bytes):
        return hashlib.sha256(source).hexdigest()
    if isinstance(source, Path) and source.is_file():
        return file_checksum(source)
    return None


def _last_exchange(record: Record) -> tuple[str, ...] | None:
    return next((_unspaced(each.prompt, each.answer) for each in exchanges_of(record)[-1:]), None)


def _unspaced(*texts: str) -> tuple[str, ...]:
    return tuple(" ".join(text.split()) for text in texts)
