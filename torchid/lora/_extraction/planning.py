"""Find all that an extraction will write, on a copy of the model that shares its weights."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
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
from .economy import Candidate, Economy
from .experts import fit_parameter, place_of
from .fitting import AdapterFit
from .folding import column_scales
from .head import head_of, new_end_tokens, stream_correction
from .probing import layers_never_called, random_batch, refused_layers
from .reference import Reference
from .rows import drawn_rows, in_batches, part_of, shortened
from .stream import find_writers
from .tables import takes_table_factors
from .walk import CallInputs, Stage, Walk, can_skip_blocks, find_stages
from .weights import Weights

_PROBES = 4
_ENDS_OTHERWISE = "The adapter ends its turns with the base's end token, and not the reference's."
_NEVER_ENDS = (
    "The reference has its own end token, whose weights are not in the adapter, so it may never "
    "stop. Give whole chats as data, or let it carry them."
)


@dataclass(frozen=True)
class Extraction:
    plan: Plan
    differences: Differences
    closeness: list[Closeness]  # Before and after; or empty, with no rows to hold out.
    held_out: list[CallInputs]


@dataclass(frozen=True)
class _Problem:
    """What every fit of one extraction shares."""

    reference: Walk
    layers: dict[str, Layer]
    batches: list[CallInputs]
    stages: list[Stage]
    prices: dict[str, float]
    probes: list[CallInputs]  # One small batch, if the model can be run at all.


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
        untouched = self._copy(Differences())
        stacks = weights.stacks(set(layers))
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
        made_up = None
        if (carries == "auto" and found.carried) or (found.left_out and not batches):
            made_up = random_batch(ModelView(untouched.model), torch.Generator().manual_seed(0))
        random_batches: list[CallInputs] = [made_up] if made_up else []
        if batches or random_batches:
            blocks = [block for stack in stacks for block in stack]
            self.reference.keep_outside(blocks, self._in_memory(untouched, found))
        reference = Walk(self.reference.weights, stacks, self.reference.load_block)
        with reference.installed():
            with self._walking(found, stacks) as before:
                stages = self._stages(before, batches, layers, found)
                prices = self._prices(before, batches, layers)
            probes = [*random_batches, *map(shortened, batches)][-1:]
            problem = _Problem(reference, layers, batches, stages, prices, probes)
            best = self._fitted(problem, found)
            # Random tokens reach the embeddings that the data does not.
            samples = [each for each in (held_out or batches, random_batches) if each]
            if carries == "auto" and found.carried and samples:
                best = self._economy(problem, found, untouched, samples).lightest(best)
            if self.distill_steps:
                best = self._distilled(problem, best, examples, sampling.tokenizer)
            closeness = []
            if held_out:
                closeness = self._measure(problem, [_unfitted(found), best], held_out)
        found = best.differences
        absent = [*found.left_out, *found.not_worth_carrying]
        new_ends = _unreachable_ends(untouched, other, absent)
        if new_ends and not found.token_rows:
            found.notes.append(_ENDS_OTHERWISE if _has_any(batches, new_ends) else _NEVER_ENDS)
        factors = {layers[name].name: each for name, each in best.factors.items()}
        plan = Plan("outputs" if batches else "difference", factors | found.parameters)
        return Extraction(plan, best.differences, closeness, held_out)

    def _fitted(self, problem: _Problem, found: Differences) -> Candidate:
        fit_at = partial(self._fit, problem, found)
        ranks = self._ranks(problem.layers, problem.prices, fit_at)
        fit = fit_at(ranks, ranks)
        if fit.unreached:
            note = (
                f"The data never reaches {len(fit.unreached):,} layer(s), such as "
                f"{fit.unreached[0]}, so they are fitted from their weights alone."
            )
            found = replace(found, notes=list(dict.fromkeys([*found.notes, note])))
        return Candidate(found, fit.factors)

    def _economy(
        self, problem: _Problem, found: Differences, base: Weights, samples: list[list[CallInputs]]
    ) -> Economy:
        def divergences(candidates: list[Candidate]) -> Tensor:
            measured = [self._measure(problem, candidates, each) for each in samples]
            return torch.tensor([[each.divergence for each in row] for row in measured]).T

        config = Host.of(self.model).configs[self.adapter]
        new_ends = _unreachable_ends(base, self.reference.weights, list(found.carried))
        has_biases = any(base.places[name][0] in problem.layers for name in found.carried)
        return Economy(
            base=base,
            factor_bytes=sum(x.factor(which).nbytes for x in self.layers for which in "AB"),
            rank=config.r if takes_table_factors(config) and not has_biases else None,
            measure=divergences,
            base_divergences=divergences([_unfitted(found)])[0],
            fit=partial(self._fitted, problem),
            new_ends=new_ends,
            data_has_ends=_has_any(problem.batches, new_ends),
            generator=self.generator,
        )

    def _distilled(
        self, problem: _Problem, start: Candidate, examples: list[Example], tokenizer: Any
    ) -> Candidate:
        with self._walking(start.differences, problem.reference.stacks, start.factors) as own:
            trained = distil(
                own,
                problem.reference,
                start.factors,
                examples,
                tokenizer,
                steps=self.distill_steps,
                rate=self.distill_rate,
                generator=self.generator,
                progress=self.progress,
            )
        return replace(start, factors=trained)

    def _measure(
        self, problem: _Problem, candidates: list[Candidate], batches: list[CallInputs]
    ) -> list[Closeness]:
        stacks = problem.reference.stacks
        with ExitStack() as stack:
            walks = [
                stack.enter_context(self._walking(each.differences, stacks, each.factors))
                for each in candidates
            ]
            return measure(problem.reference, walks, batches, bool(problem.stages))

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
    def _walking(
        self,
        found: Differences,
        stacks: list[list[str]],
        factors: dict[str, Factors | str] | None = None,
    ) -> Iterator[Walk]:
        weights = self._copy(found)
        for name, each in (factors or {}).items():
            if isinstance(each, Factors):
                (layer,) = weights.adapters(name)
                layer.write({"A": each.A, "B": each.B})
                layer.reset_magnitudes()
        with Walk(weights, stacks).installed() as walk:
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
        self, problem: _Problem, found: Differences, ranks: dict[str, int], widths: dict[str, int]
    ) -> AdapterFit:
        reference = problem.reference
        absent = [*found.left_out, *found.not_worth_carrying]
        with self._walking(found, reference.stacks) as own:
            scales = {}
            writers = {}
            for probe in problem.probes if absent else ():
                scales = column_scales(own, reference.weights, probe, problem.layers, absent)
                if problem.stages:
                    writers = find_writers(own, probe, problem.layers)
            correction = None
            if writers and own.view.is_causal and head_of(own.weights) in absent:
                last = next(reversed(writers.values())).block
                correction = stream_correction(own.weights, reference, last, problem.batches)
            fit = AdapterFit(
                own=own,
                reference=reference,
                layers={
                    n: replace(x, module=own.weights.called[n]) for n, x in problem.layers.items()
                },
                ranks=ranks,
                widths=widths,
                rtol=self.ranks.rtol,
                method=self.method,
                generator=self.generator,
                column_scales=scales,
                writers=writers,
                correction=correction,
            )
            fit.run(problem.batches, problem.stages, self.progress)
        return fit


def _unfitted(found: Differences) -> Candidate:
    """The base. One that lacks some of the reference's tokens cannot run, so it gets them."""
    if found.vocabulary is None:
        return Candidate(Differences(), {})
    return Candidate(found, {})


def _unreachable_ends(own: Weights, reference: Weights, differing: list[str]) -> list[int]:
    """The reference's own end tokens, if its head differs."""
    if head_of(own) not in differing or not ModelView(own.model).is_causal:
        return []
    return new_end_tokens(own, reference)


def _has_any(batches: list[CallInputs], tokens: list[int]) -> bool:
    rows = (batch["labels"] for batch in batches if "labels" in batch)
    return any(bool((each == token).any()) for each in rows for token in tokens)
