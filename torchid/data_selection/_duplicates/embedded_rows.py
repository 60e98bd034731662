"""The embeddings that propose pairs: ready ones, a column of them, or a model's."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._data.corpus import Examples, UsableRows
from ..._data.matrices import open_matrix
from ..._data.records.shapes import VECTORS
from ..._data.records.values import from_cell, is_numeric, media_kind, plain_name
from ..._data.tables.table import Table
from ..._embeddings import defaults
from ..._embeddings.embedder import Options
from ..._embeddings.features import Features
from ..._embeddings.given import GivenColumn
from ..._modeling.source import ModelSource
from ..._selection.pool import Pool
from .._inputs import examples_in, rows_beside
from .embeddings import judging_pool
from .leaves import as_columns
from .row_file import RowFile


@dataclass(frozen=True)
class EmbeddedRows:
    pool: Pool
    positions: np.ndarray  # Of the rows that have an embedding.
    field: str | None  # The field, if the embeddings are of that one alone.
    features: Features | None = None  # The model, if it reads text.


def embedded_column(table: Table, named: list[str], ignored: list[str]) -> str | None:
    """A column of vectors, images or sounds, which only embeddings can compare."""
    first = next((as_columns(row.value) for row in table), {})
    wanted, unwanted = ({plain_name(name) for name in names} for names in (named, ignored))
    for name, value in first.items():
        plain, numbers = plain_name(name), from_cell(value)
        if plain in unwanted or (wanted and plain not in wanted):
            continue
        is_vector = is_numeric(numbers) and hasattr(numbers, "__len__") and plain != "input_ids"
        is_media = media_kind(value) and (not isinstance(value, str) or _is_file(value, table))
        if is_media or (is_vector and (plain in (*VECTORS, *wanted) or len(first) == 1)):
            return next((each for each in named if plain_name(each) == plain), str(name))
    return None


def _is_file(name: str, table: Table) -> bool:
    folders = (Path(), *(file.parent for file in table.files[:1]))
    return len(name) < 256 and any((folder / name).is_file() for folder in folders)


def embed_rows(
    rows: RowFile,
    source: ModelSource,
    options: Options,
    column: str | None,
    completion: str | None,
    ready: Any,
) -> EmbeddedRows:
    """Embeddings that the caller made are taken to be of the row's main text."""
    if ready is not None:
        usable = rows_beside(
            UsableRows(rows.table, rows.count, set()), matrix := open_matrix(ready)
        )
        return EmbeddedRows(judging_pool(matrix), usable.positions(), rows.fields.main)
    examples = _examples(rows, source, column, completion)
    if examples.kind == "vector" and examples.records.needs.vectors:
        pool = judging_pool(GivenColumn().embed(examples.records, None, 0).rows)
        return EmbeddedRows(pool, examples.positions(), rows.fields.main)
    source = replace(source, kind=examples.kind) if source.model is None else source
    features = defaults.for_features(source, options, examples, None, None)
    assert isinstance(features, Features)
    features.survey(examples, True)
    pool = judging_pool(features.embed(examples.records, None, 0).rows)
    if examples.kind != "text":
        return EmbeddedRows(pool, examples.positions(), None)
    columns = examples.columns or ["text"]
    is_alone = list(examples.shapes) == ["text"] and len(columns) == 1
    return EmbeddedRows(pool, examples.positions(), str(columns[0]) if is_alone else None, features)


def _examples(
    rows: RowFile, source: ModelSource, column: str | None, completion: str | None
) -> Examples:
    """Where no shape is clear, any text serves to propose pairs, since all are then compared."""
    try:
        return examples_in(rows.table, source, column, completion, True)
    except ValueError:
        if column is not None or rows.fields.main is None or "[" in rows.fields.main:
            raise
        return examples_in(rows.table, source, rows.fields.main, completion, True)
