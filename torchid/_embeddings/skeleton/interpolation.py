"""Kernel ridge regression from the skeleton's sketches to its embeddings.

The kernel is linear in the sketch, so the solution folds into a table from token to vector. A
row then costs a few sparse products, and no n × N array is formed.
"""

from dataclasses import replace

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn import functional

from ..._numerics.products import inner_products
from ..._numerics.ridge import KernelRidge
from .bags import Bags
from .sketch import SketchedRows, TokenSketch, times

# Short texts do better with the lower power, and paragraphs with the higher.
_POWERS = (0.5, 1.0)
_RIDGES = (0.05, 0.15, 0.3, 0.6, 1.5)
_TUNING_ROWS = 768
_TABLE_ENTRIES = 1 << 24


class TokenInterpolation:
    """``bags`` and ``embeddings`` are the skeleton's. The first ``held_out`` measure the fit."""

    def __init__(self, sketch: TokenSketch, bags: Bags, embeddings: Tensor, held_out: int) -> None:
        step = (len(embeddings) - held_out) // _TUNING_ROWS + 1
        tuning = slice(held_out, None, step)
        self.sketch, ridge = _tuned(sketch, bags.take(tuning), embeddings[tuning])
        sketched = self.sketch(bags)
        self.mean = embeddings[held_out:].mean(0)
        # Reversed, the factor's leading block is that of the rows that are not held out.
        kernel = _kernel(sketched).flip(0, 1)
        centred = (embeddings - self.mean).flip(0)
        kernel.diagonal().add_(ridge)
        factor = torch.linalg.cholesky(kernel)
        rest = len(kernel) - held_out
        halfway = torch.linalg.solve_triangular(factor, centred, upper=False)
        guesses = factor[rest:, :rest] @ halfway[:rest]
        cosines = functional.cosine_similarity(guesses, centred[rest:])
        # A row that is its own guess counts as right, even where all rows are alike.
        is_right = (guesses - centred[rest:]).norm(dim=1) <= 1e-4 * embeddings.norm(dim=1).mean()
        self.fidelity = float(cosines.masked_fill(is_right, 1).mean()) if held_out else None
        weights = torch.linalg.solve_triangular(factor.T, halfway, upper=True).flip(0).contiguous()
        self.from_static = weights.T @ sketched.static
        self.tables = [_table(part, weights) for part in sketched[:2]]

    def __call__(self, bags: Bags) -> Tensor:
        sketched = self.sketch(bags)
        rows = inner_products(sketched.static[None], self.from_static[None])[0].contiguous()
        for part, (table, places) in zip(sketched[:2], self.tables, strict=True):
            rows += times(part, table, places)
        return rows.add_(self.mean)


def _kernel(sketched: SketchedRows) -> Tensor:
    both = sparse.hstack(sketched[:2], format="csr")
    kernel = sketched.static @ sketched.static.T
    columns = both.T.tocsr()
    for start in range(0, len(kernel), 512):
        kernel[start : start + 512] += torch.from_numpy(
            (both[start : start + 512] @ columns).toarray()
        )
    return kernel


def _tuned(sketch: TokenSketch, bags: Bags, embeddings: Tensor) -> tuple[TokenSketch, float]:
    """The weighting and the ridge with the least leave-one-out error."""
    centred = embeddings - embeddings.mean(0)
    trials = []
    for power in _POWERS:
        ridge = KernelRidge.of_kernel(_kernel(replace(sketch, power=power)(bags)))
        trials.append((*ridge.best(centred, _RIDGES), power))
    _, strength, power = min(trials)
    return replace(sketch, power=power), strength


def _table(part: sparse.csr_array, weights: Tensor) -> tuple[Tensor, np.ndarray]:
    """A vector for each of the skeleton's commonest columns, and each column's row: 0 is zero."""
    holders = np.bincount(part.indices, minlength=part.shape[1])
    most = min(max(_TABLE_ENTRIES // weights.shape[1], 1 << 14), int(np.count_nonzero(holders)))
    used = np.argsort(-holders, kind="stable")[:most]
    places = np.zeros(part.shape[1], np.int32)
    places[used] = np.arange(1, most + 1)
    return functional.pad(times(part.T.tocsr()[used], weights), (0, 0, 1, 0)), places
