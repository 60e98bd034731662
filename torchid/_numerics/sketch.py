"""A random sketch Y = X Ωᴴ of the rows."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .memory import allocate
from .products import inner_products
from .randomness import SketchKind, sketching_matrix
from .rows import Rows


@dataclass(frozen=True)
class RandomProjection:
    embedding: Tensor  # Ω, (B, l, d)
    values: Tensor  # Y, (B, n, l)


def sketch_rows(
    rows: Rows,
    size: int,
    kind: SketchKind,
    generator: torch.Generator | None,
    start: RandomProjection | None = None,
) -> RandomProjection:
    """A sketch with ``size`` columns, the first of which are reused from ``start``."""
    if start is None:
        reused = 0
    else:
        reused = start.embedding.shape[1]
    if start is not None and reused >= size:
        return RandomProjection(start.embedding[:, :size], start.values[:, :, :size])
    embedding = sketching_matrix(rows, size - reused, kind, generator)
    values = allocate((rows.batch, rows.held, size), rows.dtype, rows.device)
    for span, chunk in rows.chunks(size):
        values[:, span, reused:] = inner_products(chunk, embedding)
    if start is not None:
        values[:, :, :reused] = start.values
        embedding = torch.cat([start.embedding, embedding], dim=1)
    return RandomProjection(embedding, values)
