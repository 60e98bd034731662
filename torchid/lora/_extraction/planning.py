"""Find all that an extraction will write, on a copy of the model that shares its weights."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import torch
from peft.functional import set_adapter
from torch import Tensor, nn

from ..._modeling.examples import Example
from ..._modeling.trainable_copy import sharing_copy
from ..._modeling.view import ModelView
from ..._selectors import Selector
from .._initialization.calibration import Sampling
from .._initialization.planning import Plan
from .._initialization.ranks import RankRule, parameter_count, share_budget
from .._layers.hosts import Host
from .._layers.layer import Layer
from .._layers.modes import BASIS
from .._layers.modes.base import Factors
from .carrying import carry
from .closeness import Closeness, measure, sensitivities
from .differences import Differences, compare
from .distilling import distil
from .economy import leave_out_idle_tables
from .experts import fit_parameter, place_of
from .fitting import AdapterFit
from .probing import layers_never_called, random_batch, refused_layers
from .reference import Reference
from .rows import drawn_rows, in_batches, part_of, shortened
from .walk import CallInputs, Stage, Walk, can_skip_blocks, find_stages
from .weights import Weights

_PROBES = 4


@dataclass(frozen=True)
class Extraction:
    plan: Plan
    differences: Differences
    closeness: list[Closeness]  # Before and after; or empty, with no rows to hold out.
    held_out: list[CallInputs]


@dataclass(frozen=True, kw_only=True)
class Extractor:
    model: nn.Module
    adapter: str
    layers: list[Layer]
    parameters: list[Layer]  # Adapters on raw parameters.
    reference: Reference
    ranks: RankRule
    method: str | Selector
    generator: torch.Generator
    progress: bool
    distill_steps: int
    distill_rate: float

    def plan(self, data: Any, sampling: Sampling, carries: bool | Literal["auto"]) -> Extraction:
        weights = Weights(self.model)
        names = {module: name for name, module in weights.called.items()}
        layers = {names[layer.module]: layer for layer in self.layers}
        untouched, stacks = self._copy(Differences()), weights.stacks(set(layers))
        host = names[Host.of(self.model).base]
        other = self.reference.weights
        places = {place_of(layer, weights) for layer in self.parameters}
        unadaptable = layers_never_called(untouched.model) | refused_layers(untouched)
        found = compare(untouched, other, set(layers), places, unadaptable, host, bool(carries))
        for layer in self.parameters:
            found.parameters[layer.name] = fit_parameter(layer, weights, other, self.generator)
        found.notes += self.reference.notes
        batches, held_out, examples = self._batches(data, sampling)
        if self.distill_steps and not examples:
            raise ValueError("distill_steps needs data= as rows. Pass some, or leave it out.")
        samples = self._samples(batches) if carries == "auto" and found.carried else []
        if batches or samples:
            blocks = [block for stack in stacks for block in stack]
            self.reference.keep_outside(blocks, self._in_memory(untouched, found))
        reference = Walk(self.reference.weights, stacks, self.reference.load_block)
        with reference.installed():
            with self._walking(found, stacks) as before:
                stages = self._stages(before, batches, layers, found)
                prices = self._prices(before, batches, layers)
            fit_at = partial(self._fit, reference, found, layers, batches, stages)
            ranks = self._ranks(layers, prices, fit_at)
            fit = fit_at(ranks, ranks)
            if self.distill_steps:
                training = self.distill_steps, self.distill_rate, self.progress
                distil(fit, examples, sampling.tokenizer, *training)
            factor_bytes = sum(x.factor(which).nbytes for x in self.layers for which in "AB")
            with fit.own.installed():
                leave_out_idle_tables(
                    found, fit.own, untouched, reference, samples, factor_bytes, bool(stages)
                )
            closeness = []
            if held_out:
                # A model that lacks some of the reference's tokens cannot run on its text.
                start = found if found.vocabulary is not None else Differences()
                with self._walking(start, stacks) as before, fit.own.installed():
                    closeness = measure(reference, [before, fit.own], held_out, bool(stages))
        if fit.unreached:
            found.notes.append(
                f"The data never reaches {len(fit.unreached):,} layer(s), such as "
                f"{fit.unreached[0]}, so they are fitted from their weights alone."
            )
        factors = {layers[name].name: each for name, each in fit.factors.items()}
        plan = Plan("outputs" if batches else "difference", factors | found.parameters)
        return Extraction(plan, found, closeness, held_out)

    def _copy(self, found: Differences) -> Weights:
        written = {x.factor(which) for x in (*self.layers, *self.parameters) for which in "AB"}
        model = sharing_copy(self.model, written)[0]
        set_adapter(model, self.adapter, inference_mode=True)
        for layer in Host.of(model).layers(self.adapter):
            factors = found.parameters.get(layer.name)
            if isinstance(factors, Factors):
                layer.write({"A": factors.A, "B": factors.B})
        carry(model, self.adapter, found)
        return Weights(model)

    @contextmanager
    def _walking(self, found: Differences, stacks: list[list[str]]) -> Iterator[Walk]:
        with Walk(self._copy(found), stacks).installed() as walk:
            yield walk

    def _in_memory(self, own: Weights, found: Differences) -> dict[str, Tensor]:
        """The reference's tensors that the model or its adapter holds anyway."""
        adapted = {name for name in own.called if own.adapters(name)}
        different = {*found.left_out, *(f"{name}.weight" for name in adapted)}
        equal = (name for name in own.places if name not in different and not own.is_packed(name))
        return {name: own.values(name) for name in equal} | found.carried

    def _batches(
        self, data: Any, sampling: Sampling
    ) -> tuple[list[CallInputs], list[CallInputs], list[Example]]:
        """Those to fit on, those held out, and the former's examples."""
        if data is None:
            return [], [], []
        view = ModelView(self.model)
        examples, whole = drawn_rows(view, sampling, data, self.generator)
        fitted, held_out = (
            in_batches(view, sampling, data, part_of(examples, is_held), part_of(whole, is_held))
            for is_held in (False, True)
        )
        return fitted, held_out, part_of(examples, False)

    def _samples(self, batches: list[CallInputs]) -> list[list[CallInputs]]:
        """Some of the data; and random tokens, which reach embeddings that the data does not."""
        made_up = random_batch(ModelView(self.model), torch.Generator().manual_seed(0))
        samples = [batches[:: len(batches) // 2 + 1], [made_up] if made_up else []]
        return [each for each in samples if each]

    def _stages(
        self, walk: Walk, batches: list[CallInputs], layers: dict[str, Layer], found: Differences
    ) -> list[Stage]:
        if not batches:
            return []
        probe = shortened(batches[-1])
        if can_skip_blocks(walk, probe):
            return find_stages(walk, probe, layers)
        found.notes.append(
            "This model cannot be run a block at a time, so each layer is fitted by itself."
        )
        return []

    def _prices(
        self, walk: Walk, batches: list[CallInputs], layers: dict[str, Layer]
    ) -> dict[str, float]:
        """Under a budget, what a unit of each layer's squared error costs."""
        if self.ranks.total(self.layers, BASIS) is None:
            return {}
        if batches:
            spaced = batches[:: len(batches) // _PROBES + 1]
            return sensitivities(walk, layers, spaced, self.generator)
        return {n: 1 / max(float(x.weight().float().norm()) ** 2, 1e-30) for n, x in layers.items()}

    def _ranks(
        self, layers: dict[str, Layer], prices: dict[str, float], fit: Callable[..., AdapterFit]
    ) -> dict[str, int]:
        most = self.ranks.most(self.layers, BASIS)
        widths = {name: most[layer] for name, layer in layers.items()}
        budget = self.ranks.total(self.layers, BASIS)
        if budget is None:
            if self.ranks.resizes:
                return widths
            return {n: x.rank for n, x in layers.items()}
        # A layer's gain depends on the earlier layers' fit, so it is found in a trial run.
        even = math.ceil(budget / parameter_count(self.layers, BASIS, 1))
        curves = fit({name: min(even, width) for name, width in widths.items()}, widths).curves
        budget -= parameter_count((x for n, x in layers.items() if n not in curves), BASIS)
        priced = {layers[name]: math.sqrt(prices[name]) * curve for name, curve in curves.items()}
        shares = share_budget(priced, budget, BASIS)
        return {name: shares.get(layer, layer.rank) for name, layer in layers.items()}

    def _fit(
        self,
        reference: Walk,
        found: Differences,
        layers: dict[str, Layer],
        batches: list[CallInputs],
        stages: list[Stage],
        ranks: dict[str, int],
        widths: dict[str, int],
    ) -> AdapterFit:
        with self._walking(found, reference.stacks) as own:
            copies = {n: replace(x, module=own.weights.called[n]) for n, x in layers.items()}
            fit = AdapterFit(
                own, reference, copies, ranks, widths, self.ranks.rtol, self.method, self.generator
            )
            fit.run(batches, stages, self.progress)
        return fit
