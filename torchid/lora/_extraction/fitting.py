"""Fit every layer of a working copy of the model, in the order in which they run."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..._selectors import Selector
from .._initialization.planning import naming
from .._initialization.sources import groups_within_memory
from .._layers.layer import Layer
from .._layers.matrices import Dense, LowRank, SourceMatrix, balanced
from .._layers.modes.base import Factors
from .differences import layer_difference
from .directions import Directions, leading_directions
from .moments import Moments
from .stream import StreamWriter
from .walk import CallInputs, Stage, Walk

# Under a tolerance, the search for a rank starts here and doubles.
_FIRST_RANK = 16
# A direction this far below the first is rounding.
_NEGLIGIBLE = 1e-6
# Correcting all of the stream's error in each layer overfits the kind of data that was given.
_STREAM_SHARE = 0.5


@dataclass
class AdapterFit:
    """``layers`` are the working copy's, by their names in both walks."""

    own: Walk
    reference: Walk
    layers: dict[str, Layer]
    ranks: dict[str, int]  # What each layer gets; under ``rtol``, the most.
    widths: dict[str, int]  # How far each error curve must reach.
    rtol: float | None
    method: str | Selector
    generator: torch.Generator
    column_scales: dict[str, Tensor]  # Of the reference's weights, for norms that are not carried.
    writers: dict[
        str, StreamWriter
    ]  # The layers that also make up for the residual stream's error.
    correction: Tensor | None  # For a head that is not carried, as `stream_correction` gives it.
    factors: dict[str, Factors | str] = field(default_factory=dict)
    # Each layer's error at each rank: in its outputs with data, and else in its weight.
    curves: dict[str, Tensor] = field(default_factory=dict)
    unreached: list[str] = field(default_factory=list)

    def run(self, batches: list[CallInputs], stages: list[Stage], progress: bool) -> None:
        """Layers in no stage are fitted first, each by itself."""
        chained = {name for stage in stages for name in stage.layers}
        alone = [name for name in self.layers if name not in chained]
        with tqdm(
            total=len(self.layers), desc="Extracting", unit="layer", disable=not progress
        ) as bar:
            for names, moments in self._problems(batches, alone, stages):
                with naming(names[0]):
                    is_reached = moments is not None and moments.factor()
                self.unreached += names if batches and not is_reached else []
                for name in names:
                    with naming(name):
                        self._fit(name, moments if is_reached else None)
                bar.update(len(names))
                del moments  # Before the next is made.

    def _problems(
        self, batches: list[CallInputs], alone: list[str], stages: list[Stage]
    ) -> Iterator[tuple[list[str], Moments | None]]:
        self.own.restart()
        self.reference.restart()
        if not batches:
            yield from (([name], None) for name in alone)
            return
        sizes = {name: 4 * self.layers[name].shape[1] ** 2 for name in alone}
        for group in groups_within_memory(sizes):
            found = self._by_themselves(batches, group)
            yield from (([name], found.pop(name)) for name in group)
        for stage in stages:
            yield stage.layers, self._chained(batches, stage)

    def _by_themselves(self, batches: list[CallInputs], names: list[str]) -> dict[str, Moments]:
        found = {name: Moments([self.layers[name]]) for name in names}
        for batch in batches:
            mask = batch.get("attention_mask")
            self.own.run(batch, names, lambda name, x, _, m=mask: found[name].add(x, m, {}))  # type: ignore[misc]
        return found

    def _chained(self, batches: list[CallInputs], stage: Stage) -> Moments:
        moments = Moments([self.layers[name] for name in stage.layers])
        self.own.finished = stage.finished
        self.reference.finished = {*stage.finished, stage.ends}
        for batch in batches:
            wanted = self._run(self.reference, batch, stage)[1]
            inputs, own = self._run(self.own, batch, stage)
            shapes = [{name: y.shape for name, y in each.items()} for each in (own, wanted)]
            if inputs is not None and len(own) == len(stage.layers) and shapes[0] == shapes[1]:
                outputs = {self.layers[name]: (own[name], wanted[name]) for name in own}
                moments.add(inputs, batch.get("attention_mask"), outputs)
        return moments

    def _run(
        self, walk: Walk, batch: CallInputs, stage: Stage
    ) -> tuple[Tensor | None, dict[str, Tensor]]:
        """As `Walk.until`. A writer's output has a share of the stream added, to be matched too."""
        name = stage.layers[0]
        if len(stage.layers) > 1 or name not in self.writers:
            return walk.until(batch, stage)
        with self.writers[name].watching(walk) as terms:
            inputs, outputs = walk.until(batch, stage)
        if name not in outputs:
            return inputs, outputs
        before = torch.stack(terms).float().sum(0)
        if self.correction is None or name != next(reversed(self.writers)):
            return inputs, {name: outputs[name] + _STREAM_SHARE * before}
        stream = outputs[name] + before
        if walk is self.reference:
            stream += stream @ self.correction
        return inputs, {name: stream}

    def _fit(self, name: str, moments: Moments | None) -> None:
        layer = self.layers[name]
        matrix = layer_difference(self.own.weights, self.reference.weights, name)
        if name in self.column_scales:
            weight = self.own.weights.matrix(name)
            wanted = matrix.rows(slice(None)) + weight
            matrix = Dense(wanted.mul_(self.column_scales[name]).sub_(weight))
        if moments is not None:
            matrix = moments.whitened(layer, matrix)
        if not matrix.for_columns.any():
            self.factors[name] = "it equals the reference's"
            return
        found, rank = self._directions(matrix, name)
        self.curves[name] = found.errors * math.sqrt(found.total)
        live = min(rank, int((found.values > _NEGLIGIBLE * found.values[0]).sum()))
        if moments is None:
            rows = found.Vh[:live]
        else:
            rows = moments.unwhitened(found.Vh[:live])
        B, A = balanced(found.U[:, :live] * found.values[:live], rows)
        B, A = (each / math.sqrt(layer.scaling) for each in (B, A))
        # Spare ranks start as PEFT starts them, since two zero factors would never train.
        spare = torch.randn(
            rank - live, A.shape[1], generator=self.generator, device=self.generator.device
        )
        A = torch.cat([A, spare.to(A) / math.sqrt(3 * A.shape[1])])
        B = torch.cat([B, B.new_zeros(len(B), rank - live)], 1)
        skeleton = None
        if found.rows is not None:
            skeleton = found.rows[:rank]
        self.factors[name] = Factors(B, A, skeleton, None, float(found.errors[live - 1]))
        layer.write({"A": A, "B": B})
        layer.reset_magnitudes()

    def _directions(self, matrix: SourceMatrix, name: str) -> tuple[Directions, int]:
        most = self.widths[name]
        is_exact = isinstance(matrix, LowRank)
        if self.rtol is None or is_exact:
            width = most
        else:
            width = min(_FIRST_RANK, most)
        while True:
            found = leading_directions(matrix, width, self.method, self.generator)
            if self.rtol is None:
                return found, self.ranks[name]
            if found.errors[-1] <= self.rtol or width == most:
                return found, min(int((found.errors > self.rtol).sum()) + 1, len(found.values))
            width = min(2 * width, most)
