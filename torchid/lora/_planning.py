"""Compute every layer's factors, changing nothing."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._ops.decomposition import skeleton_indices
from .._ops.streamed import skeleton_and_curve
from .._selectors import Selector
from ._calibration import Calibration
from ._factors import Factors, Mode, compute_factors
from ._layers import Layer
from ._ranks import parameter_count, share_budget
from ._sources import Exact, Matrices, Sketched, Weights

_LEAST_SKETCH = 64
# Under a budget a layer may take this many times the rank of an even split.
_BUDGET_HEADROOM = 4


@dataclass(frozen=True)
class Plan:
    source: str
    layers: dict[str, Factors | str]  # By name: factors on the CPU, or the reason to skip.


@dataclass(frozen=True)
class Planner:
    mode: Mode
    method: str | Selector
    generator: torch.Generator
    budget: int | None
    rtol: float | None
    max_rank: int | None

    def plan(self, layers: list[Layer], calibration: Calibration | None) -> Plan:
        matrices: Matrices = Weights(layers)
        # A tolerance may need any rank, which no sketch holds.
        if calibration is not None and self.rtol is None:
            most = self._most_ranks(layers)
            widths = {x: min(max(2 * most[x], _LEAST_SKETCH), *x.shape) for x in layers}
            matrices = Sketched(calibration, widths, self.generator)
        elif calibration is not None:
            matrices = Exact(calibration, layers)
        plan = Plan("weight" if calibration is None else calibration.source, {})
        calibrated = calibration is not None
        skeletons = {} if self.budget is None else self._share(layers, matrices, calibrated)
        for layer, source, share in matrices:
            if calibrated and not source.for_columns.any():
                plan.layers[layer.name] = f"the calibration data gives it no {plan.source}"
                continue
            with _naming(layer):
                rows = skeletons.get(layer)
                if rows is None and self.rtol is not None:
                    rows = self._skeleton(layer, source.for_rows)
                weight = layer.weight if calibrated else None
                rank = layer.rank if rows is None else len(rows)
                result = compute_factors(
                    source, weight, rank, self.mode, self.method, self.generator, rows
                )
            changes: Any = {k: v.cpu() for k, v in vars(result).items() if isinstance(v, Tensor)}
            error = math.sqrt(1 - share + share * result.error**2)
            plan.layers[layer.name] = replace(result, error=error, **changes)
        return plan

    def _most_ranks(self, layers: list[Layer]) -> dict[Layer, int]:
        if self.budget is None:
            return {layer: layer.rank for layer in layers}
        cost = sum(parameter_count(layer, 1, self.mode) for layer in layers)
        even_rank = math.ceil((self.budget / cost) ** (0.5 if self.mode == "cur" else 1))
        return {x: min(self.max_rank or _BUDGET_HEADROOM * even_rank, *x.shape) for x in layers}

    def _share(
        self, layers: list[Layer], matrices: Matrices, calibrated: bool
    ) -> dict[Layer, Tensor]:
        """A prefix of the pivots is a skeleton too, so one run gives a layer's whole curve."""
        pivots, curves, most, budget = {}, {}, self._most_ranks(layers), self.budget or 0
        for layer, source, share in matrices:
            if calibrated and not source.for_columns.any():
                budget -= layer.rank * sum(layer.shape)
                continue
            with _naming(layer):
                pivots[layer], curve = skeleton_and_curve(
                    source.for_rows, most[layer], self.method, self.generator
                )
            curves[layer] = math.sqrt(share) * curve.cpu()
        ranks = share_budget(curves, budget, self.mode)
        return {layer: pivots[layer][:rank] for layer, rank in ranks.items()}

    def _skeleton(self, layer: Layer, source: Tensor) -> Tensor:
        rank = min(self.max_rank or min(layer.shape), *layer.shape)
        return skeleton_indices(
            source, rank, rtol=self.rtol, method=self.method, generator=self.generator
        )


@contextmanager
def _naming(layer: Layer) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        cause = str(error).replace("X contains", "its weight or calibration contains")
        raise ValueError(f"Cannot initialise {layer.name}: {cause}") from error
