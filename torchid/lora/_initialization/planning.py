"""Compute every layer's factors, changing nothing."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..._ops.decomposition import skeleton_indices
from ..._ops.streamed import skeleton_and_curve
from ..._selectors import Selector
from .._layers.layer import Layer
from .._layers.modes import SkeletonMode, SkeletonRequest
from .._layers.modes.base import DEFAULT_METHOD, Factors
from .calibration import Calibration
from .ranks import RankRule, parameter_count, share_budget
from .sources import Exact, Matrices, SketchedSource, WeightSource

_LEAST_SKETCH = 64


@dataclass(frozen=True)
class Plan:
    source: str
    layers: dict[str, Factors | str]  # By name: factors on the CPU, or the reason to skip.


@dataclass(frozen=True)
class Planner:
    mode: SkeletonMode
    method: str | Selector | None
    generator: torch.Generator
    ranks: RankRule

    def plan(self, layers: list[Layer], calibration: Calibration | None) -> Plan:
        matrices: Matrices = WeightSource(layers)
        most = self.ranks.most(layers, self.mode)
        budget = self.ranks.total(layers, self.mode)
        # A tolerance may need any rank, which no sketch holds.
        if calibration is not None and self.ranks.rtol is None:
            widths = {x: min(max(2 * most[x], _LEAST_SKETCH), *x.shape) for x in layers}
            matrices = SketchedSource(calibration, widths, self.generator)
        elif calibration is not None:
            matrices = Exact(calibration, layers)
        plan = Plan("weight" if calibration is None else calibration.source, {})
        calibrated = calibration is not None
        if budget is None:
            skeletons = {}
        else:
            skeletons = self._share(matrices, most, budget, calibrated)
        for layer, source, share in matrices:
            if calibrated and not source.for_columns.any():
                plan.layers[layer.name] = f"the calibration data gives it no {plan.source}"
                continue
            with naming(layer.name):
                rows = skeletons.get(layer)
                if rows is None and self.ranks.rtol is not None:
                    rows = self._skeleton(source.for_rows, most[layer])
                if calibrated:
                    weight = layer.weight
                else:
                    weight = None
                if rows is None:
                    rank = most[layer]
                else:
                    rank = len(rows)
                result = self.mode.factors(
                    SkeletonRequest(source, weight, rank, self.method, self.generator, rows)
                )
            changes: Any = {k: v.cpu() for k, v in vars(result).items() if isinstance(v, Tensor)}
            error = math.sqrt(1 - share + share * result.error**2)
            plan.layers[layer.name] = replace(result, error=error, **changes)
        return plan

    def _share(
        self, matrices: Matrices, most: dict[Layer, int], budget: int, calibrated: bool
    ) -> dict[Layer, Tensor]:
        """A prefix of the pivots is a skeleton too, so one run gives a layer's whole curve."""
        pivots = {}
        curves = {}
        for layer, source, share in matrices:
            if calibrated and not source.for_columns.any():
                budget -= parameter_count([layer], self.mode)
                continue
            with naming(layer.name):
                pivots[layer], curve = skeleton_and_curve(
                    source.for_rows, most[layer], self.method or DEFAULT_METHOD, self.generator
                )
            curves[layer] = math.sqrt(share) * curve.cpu()
        ranks = share_budget(curves, budget, self.mode)
        return {layer: pivots[layer][:rank] for layer, rank in ranks.items()}

    def _skeleton(self, source: Tensor, rank: int) -> Tensor:
        return skeleton_indices(
            source,
            rank,
            rtol=self.ranks.rtol,
            method=self.method or DEFAULT_METHOD,
            generator=self.generator,
        )


@contextmanager
def naming(layer: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        cause = str(error).replace("X contains", "its weight or calibration contains")
        raise ValueError(f"Cannot initialise {layer}: {cause}") from error
