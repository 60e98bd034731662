"""What can be said of a row without running the model: its weighted tokens, and their mean."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn
from torch.nn import functional

from ..._modeling.view import ModelView
from .bags import Bags

_WIDEST = 384
_RANDOM_TABLE = (1 << 15, 256)
# The lengths of the tokens' and the pairs' parts, beside the static part's 1.
_LENGTHS = (0.75, 0.5)
_REPEATS = np.arange(256, dtype=np.float32) ** 0.85


class SketchedRows(NamedTuple):
    tokens: sparse.csr_array
    pairs: sparse.csr_array
    static: Tensor  # (rows, width): the unit sum of the tokens' input embeddings.


@dataclass(frozen=True)
class TokenSketch:
    table: Tensor  # (vocabulary, width)
    holders: list[np.ndarray]  # For each token and each pair, how many rows hold it.
    rows: int
    power: float = 0.75  # Of the inverse document frequency.

    def __call__(self, bags: Bags) -> SketchedRows:
        tokens, pairs = (self._weighted(counts, part) for part, counts in enumerate(bags))
        return SketchedRows(tokens, pairs, self._static(tokens))

    def static(self, bags: Bags) -> Tensor:
        return self._static(self._weighted(bags.tokens, 0))

    def narrowed(self, width: int) -> "TokenSketch":
        """Onto the directions in which this pool's tokens vary most."""
        if self.table.shape[1] <= width:
            return self
        weights = torch.from_numpy(np.sqrt(self.holders[0]) * self._rarities[0]).float()
        used = weights.topk(min(8192, len(weights))).indices
        scaled = self.table[used] * weights[used, None]
        axes = torch.randn(scaled.shape[1], width, generator=torch.Generator().manual_seed(0))
        for _ in range(3):
            axes = torch.linalg.qr(scaled.T @ (scaled @ axes)).Q
        return replace(self, table=self.table @ axes)

    @cached_property
    def _rarities(self) -> list[np.ndarray]:
        logs = (np.log((self.rows + 2) / (holders + 1)) for holders in self.holders)
        return [(values**self.power).astype(np.float32) for values in logs]

    def _weighted(self, counts: sparse.csr_array, part: int) -> sparse.csr_array:
        values = _REPEATS[counts.data] * self._rarities[part][counts.indices]
        squares = np.concatenate([[0], np.square(values).cumsum(dtype=np.float64)])
        lengths = np.sqrt(np.diff(squares[counts.indptr]).clip(1e-12)).astype(np.float32)
        values *= np.repeat(_LENGTHS[part] / lengths, np.diff(counts.indptr))
        return sparse.csr_array((values, counts.indices, counts.indptr), counts.shape)

    def _static(self, tokens: sparse.csr_array) -> Tensor:
        sums = times(tokens, self.table)
        return functional.normalize(sums, out=sums)


def times(matrix: sparse.csr_array, table: Tensor, places: np.ndarray | None = None) -> Tensor:
    """``matrix @ table``, where ``places`` gives each column's row of the table."""
    if places is None:
        columns = matrix.indices
    else:
        columns = places[matrix.indices]
    return functional.embedding_bag(
        torch.from_numpy(columns.astype(np.int32, copy=False)),
        table,
        torch.from_numpy(matrix.indptr.astype(np.int32, copy=False)),
        mode="sum",
        per_sample_weights=torch.from_numpy(matrix.data),
        include_last_offset=True,
    )


def token_table(view: ModelView) -> Tensor:
    """The model's centred input embeddings, at a bounded width; random ones if it shows none."""
    generator = torch.Generator().manual_seed(0)
    layers = (m for m in view.model.modules() if isinstance(m, nn.Embedding | nn.EmbeddingBag))
    layer = max(layers, key=lambda each: each.num_embeddings, default=None)
    if hasattr(view.core, "get_input_embeddings") and not view.has_towers:
        with suppress(NotImplementedError):
            own = view.core.get_input_embeddings()
            if isinstance(own, nn.Embedding):
                layer = own
    if layer is None:
        return torch.randn(_RANDOM_TABLE, generator=generator)
    weight = layer.weight.detach()
    if weight.is_meta or not weight.is_floating_point() or weight.ndim != 2 or not weight.numel():
        return torch.randn(layer.num_embeddings, _RANDOM_TABLE[1], generator=generator)
    parts = (part.float().cpu() for part in weight.split(4096))
    if weight.shape[1] > 2 * _WIDEST:
        projection = torch.randn(weight.shape[1], _WIDEST, generator=generator)
        parts = (part @ projection for part in parts)
    table = torch.cat(list(parts))
    return table.sub_(table.mean(0))
