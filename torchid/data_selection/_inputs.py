"""Data, a target and ready embeddings as callers give them, opened and read through."""

from dataclasses import replace
from typing import Any

from .._data.corpus import UsableRows, needs_without_model, open_rows, read_examples
from .._data.records.reading import Records
from .._modeling.source import ModelSource
from .._modeling.view import ModelView
from .._storage.manifest import holds_matrix


def rows_beside(data: Any, matrix: Any, *columns: Any) -> UsableRows:
    """The rows of data that ready embeddings describe, or of the matrix alone."""
    if isinstance(data, UsableRows):
        rows = data
    elif holds_matrix(data):
        rows = UsableRows(None, matrix.shape[0], set())
    else:
        table = open_rows(data, *columns)
        rows = UsableRows(table, table.extent[0], set())
    if rows.count != matrix.shape[0]:
        raise ValueError(
            f"The embeddings have {matrix.shape[0]} rows, but the data has {rows.count}. "
            "Give one embedding for each row."
        )
    return rows


def examples_in(
    data: Any,
    source: ModelSource,
    column: str | None,
    completion: str | None,
    skip_unusable: bool,
    labels: Any = None,
    name: str = "data",
) -> Any:
    """A model that is yet to load is not waited for, where the data can be read without it."""
    if isinstance(data, UsableRows):
        return data
    table = open_rows(data, column, completion, labels, name=name)
    if source.model is None or (skip_unusable and source.name and table.format != "Python"):
        wants_model = source.for_gradients or source.model is not None
        needs = needs_without_model(table, not wants_model or column is not None)
    else:
        needs = replace(ModelView(source.loaded[0]).needs, extras=not skip_unusable)
    return read_examples(Records(table, needs, column, completion), skip_unusable)
