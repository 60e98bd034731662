"""Embeddings that the caller has already: a matrix, or a column of the data."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._data.records.forms import Array
from .._data.records.reading import Records
from .embedder import Embedded, Embedder


@dataclass(frozen=True)
class GivenMatrix(Embedder):
    matrix: Any

    def embed(self, pool: Any, target: Any, seed: int) -> Embedded:
        return Embedded(self.matrix, _vectors(target) if isinstance(target, Records) else target)


@dataclass(frozen=True)
class GivenColumn(Embedder):
    def embed(self, pool: Records, target: Any, seed: int) -> Embedded:
        return Embedded(_vectors(pool), _vectors(target) if isinstance(target, Records) else target)


def _vectors(records: Records) -> Tensor:
    vectors = torch.empty(0)
    for row, record in enumerate(records):
        if not isinstance(record, Array):
            raise ValueError("With ready embeddings, the target must be embeddings too.")
        if not row:
            vectors = torch.empty(records.length or 0, len(record.values))
        vectors[row] = torch.as_tensor(record.values)
    return vectors
