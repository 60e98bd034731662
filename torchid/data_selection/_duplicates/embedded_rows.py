"""The embeddings that propose pairs: ready ones, a column of them, or a model's."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..._data.corpus import Corpus
from ..._data.records.conversion import as_columns
from ..._data.records.shapes import VECTORS
from ..._data.records.values import from_cell, is_numeric, media_kind, plain_name
from ..._data.tables.table import Table
from ..._embeddings.embedder import Options
from ..._embeddings.feature_embedder import FeatureEmbedder
from ..._modeling.hub import ModelUnavailable
from ..._modeling.source import ModelSource
from ..._selection.pool import Pool
from .embeddings import judging_pool


@dataclass(frozen=True)
class EmbeddedRows:
    pool: Pool
    positions: np.ndarray  # Of the rows that have an embedding.
    field: str | None  # The field, if the embeddings are of that one alone.
    embedder: FeatureEmbedder | None = None  # If it reads text.


def embedded_column(table: Table, named: list[str], ignored: list[str]) -> str | None:
    """A column of vectors, images or sounds, which only embeddings can compare."""
    first = next((as_columns(row.value) for row in table), {})
    wanted, unwanted = ({plain_name(name) for name in names} for names in (named, ignored))
    for name, value in first.items():
        plain = plain_name(name)
        numbers = from_cell(value)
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
    corpus: Corpus, main_field: str | None, source: ModelSource, options: Options
) -> EmbeddedRows:
    """Embeddings that the caller made are taken to be of the row's main text."""
    if corpus.matrix is None:
        corpus = _read(corpus, main_field, source)
    if corpus.has_embeddings:
        return EmbeddedRows(judging_pool(corpus.embeddings()), corpus.positions(), main_field)
    embedder = FeatureEmbedder(source.or_default(corpus), options)
    corpus = embedder.usable(corpus, skip_unusable=True)
    pool = judging_pool(embedder.embed(corpus).rows)
    if corpus.kind != "text":
        return EmbeddedRows(pool, corpus.positions(), None)
    columns = corpus.used_columns or ["text"]
    is_alone = list(corpus.shapes) == ["text"] and len(columns) == 1
    return EmbeddedRows(pool, corpus.positions(), str(columns[0]) if is_alone else None, embedder)


def _read(corpus: Corpus, main_field: str | None, source: ModelSource) -> Corpus:
    """Where no shape is clear, any text serves to propose pairs, since all are then compared."""
    try:
        return source.read(corpus, skip_empty=True)
    except ModelUnavailable:
        raise
    except ValueError:
        if corpus.column is not None or main_field is None or "[" in main_field:
            raise
        return source.read(replace(corpus, column=main_field), skip_empty=True)
