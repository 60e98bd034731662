"""Train a LoRA adapter on an arm's rows, for as many tokens and steps as every other arm."""

import math
import random
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from .._embeddings.store.fingerprints import of_weights
from .._modeling.encoder import Encoder
from .._modeling.examples import Example
from .._modeling.losses import check_targets, scored_count
from .._modeling.survey import Tally
from .._modeling.trainable_copy import sharing_copy, trainable_copy
from .._modeling.training import Training
from .._modeling.view import ModelView
from .._numerics.randomness import seeded
from .._selectors.base import check_count
from .._storage.checksums import fingerprint
from ._rows import SplitRows
from ._runs import Arm, Order, Run

USUAL_RANK = 8
# For a model 768 wide. Wider ones need less.
_RATE = 2e-3
_WIDTH = 768
# A run that ends at this many times the untrained model's loss has diverged.
_DIVERGED = 2.0
# This many steps' rows are sorted by length together, which saves most of the padding.
_SORTED_STEPS = 16
# Part of a saved run's key. Change it whenever the same run would come out differently.
_TRAINING_VERSION = "0.2.0"


@dataclass(frozen=True)
class Settings:
    rank: int
    batch_size: int
    rate: float | None
    epochs: int | None = None  # Without it, the steps are filled with rows as they come.
    steps: int | None = None  # By default, what the first arm's rows take.
    tokens: int | None = None  # In each arm's rows. By default, the first arm's.

    def __post_init__(self) -> None:
        for name in ("rank", "batch_size", "epochs", "steps", "tokens"):
            count = getattr(self, name)
            if count is not None:
                check_count(name, count)
        if self.rate is not None and not 0 < self.rate < math.inf:
            raise ValueError(f"rate must be above 0, got {self.rate!r}.")


class Finetuning:
    """``first`` is the arm whose rows set, seed by seed, the tokens and steps of all."""

    measure = "test loss"
    rate_step = 2.0

    def __init__(
        self, encoder: Encoder, rows: SplitRows, first: Arm, settings: Settings, seed: int
    ) -> None:
        self.encoder = encoder
        self.rows = rows
        self.first = first
        self.settings = settings
        self.view = encoder.view
        self.seed = seed
        self.tally = Tally(encoder.tokenizer, encoder.max_length)
        has_adapter = any(hasattr(module, "peft_config") for module in self.view.model.modules())
        if has_adapter and settings.rank != USUAL_RANK:
            raise ValueError("The model has an adapter, which is trained as it is. Leave rank out.")
        self.training = Training(encoder.tokenizer, max(settings.batch_size, 8))
        self._encoded: dict[int, Example] = {}
        self._prepared: dict[tuple[Arm, int], ModelView] = {}
        self.held_out = {
            "validation": self._examples(rows.validation),
            "test": self._examples(rows.test),
        }
        self.test_labels = self._labels(self.held_out["test"])
        if not all(self._labels(each).any() for each in self.held_out.values()):
            check_targets(self.view, self.held_out["test"][0])
        config = self.view.config and self.view.config.get_text_config()
        width = getattr(config, "hidden_size", None) or _WIDTH
        self.first_rate = settings.rate or _RATE / 2 ** max(round(math.log2(width / _WIDTH)), 0)

    def key(self, order: Order) -> str:
        steps = [
            [example.tensors for example in step] for step in self._steps(order.arm, order.seed)
        ]
        own = [order.seed, order.rate, order.arm.name if order.arm.prepare else None, steps]
        return fingerprint([self._shared_key, own])[0][:32]

    def estimate(self, arm: Arm) -> float:
        """From two steps, of which the first also pays for starting up."""
        steps = self._steps(arm, 0)
        times: list[float] = []
        view = self._model(replace(arm, prepare=None), 0, [])
        sample = (steps * 3)[:3]
        self.training.run(view, sample, 0.0, lambda: times.append(time.perf_counter()))
        each = (times[2] - times[0]) / sum(map(_tokens, sample[1:]))
        # A forward pass alone takes under half of a step.
        return each * (sum(map(_tokens, steps)) + _tokens(self.held_out["test"]) / 2)

    def run(self, order: Order) -> Run:
        steps = self._steps(order.arm, order.seed)
        distinct = list({id(example): example for step in steps for example in step}.values())
        view = self._model(order.arm, order.seed, distinct)
        curve = self.training.run(view, steps, order.rate)
        run = Run(order.arm.name, order.seed, order.rate, len(distinct), sum(map(_tokens, steps)))
        if not all(map(math.isfinite, curve)):
            return replace(run, diverged=True)
        run = replace(run, curve=curve)
        if order.bar is not None:
            run = replace(run, validation=self._loss(view, "validation")[0])
        if order.bar is None or (run.validation or 0) <= order.bar:
            loss, errors = self._loss(view, "test")
            run = replace(run, test=loss, test_errors=errors.tolist())
        if not all(
            each is None or each <= _DIVERGED * self._untrained
            for each in (run.validation, run.test)
        ):
            return replace(run, validation=None, test=None, test_errors=[], diverged=True)
        return run

    def errors_if_diverged(self) -> list[float]:
        """For each test row, the least that counts as divergence."""
        return (_DIVERGED * self._loss(self.view, "test")[1]).tolist()

    @cached_property
    def _untrained(self) -> float:
        return self._loss(self.view, "validation")[0]

    @cached_property
    def _shared_key(self) -> str:
        held = [[example.tensors for example in each] for each in self.held_out.values()]
        weights = of_weights(self.view, {"kind": "gradients"})
        return fingerprint([_TRAINING_VERSION, weights, held, self.settings.rank, self.seed])[0]

    def _loss(self, view: ModelView, part: str) -> tuple[float, Tensor]:
        errors = self.training.losses(view, self.held_out[part])
        return float(errors.sum() / self._labels(self.held_out[part]).sum()), errors

    def _labels(self, examples: list[Example]) -> Tensor:
        return torch.tensor([scored_count(self.view, example) for example in examples])

    def _model(self, arm: Arm, seed: int, examples: list[Example]) -> ModelView:
        """Arms get the same adapter under a seed, before any prepares it."""
        with seeded(self.seed + seed):
            if arm.prepare is None:
                return ModelView(trainable_copy(self.view, self.settings.rank))
            if (arm, seed) not in self._prepared:
                # The first seed's is kept while the rate is tuned.
                self._prepared = {key: view for key, view in self._prepared.items() if not seed}
                base = sharing_copy(self.view.model, set())[0]
                rows = [example.tensors | example.whole for example in examples]
                self._prepared[arm, seed] = ModelView(arm.prepare(base, rows))
            return ModelView(trainable_copy(self._prepared[arm, seed], self.settings.rank))

    def _steps(self, arm: Arm, seed: int) -> list[list[Example]]:
        settings = self.settings
        chance = random.Random(self.seed + seed)
        if settings.epochs is not None:
            own = self._up_to(self.first.rows(seed), settings.tokens or math.inf)
            tokens = settings.tokens or _tokens(own)
            count = settings.steps or math.ceil(settings.epochs * len(own) / settings.batch_size)
            rows = self._up_to(arm.rows(seed), arm.multiple * tokens)
            stream = _cut(_epochs(rows, chance), settings.epochs * tokens)
        else:
            count = settings.steps or 1
            size = count * settings.batch_size
            epochs = _epochs(self._scored(arm.rows(seed)[:size]), chance)
            stream = [next(epochs) for _ in range(size)]
        stream *= math.ceil(count / len(stream))  # Even a few long rows fill every step.
        steps = [part.tolist() for part in np.array_split(np.arange(len(stream)), count)]
        # Within an epoch, or a row's repeats would fall in one step.
        span = min(_SORTED_STEPS, math.ceil(count / (settings.epochs or 1)))
        return [
            step
            for start in range(0, count, span)
            for step in _by_length(stream, steps[start : start + span], chance)
        ]

    def _up_to(self, positions: Tensor, tokens: float) -> list[Example]:
        """Only so many rows of a large pool are read."""
        count = 256
        while _tokens(found := self._scored(positions[:count])) < tokens and count < len(positions):
            count *= 4
        return _cut(iter(found), tokens)

    def _scored(self, positions: Tensor) -> list[Example]:
        examples = self._examples(positions)
        scored = [each for each in examples if scored_count(self.view, each)]
        if not scored:
            check_targets(self.view, examples[0])
        return scored

    def _examples(self, positions: Tensor) -> list[Example]:
        wanted = positions.tolist()
        labels = self.rows.labels
        new = [row for row in dict.fromkeys(wanted) if row not in self._encoded]
        for row, record in zip(new, self.rows.records(new), strict=True):
            if labels is not None:
                record = replace(record, label=labels.values[row].item(), class_names=())
            self._encoded[row] = self.tally.add(self.encoder(record))
        return [self._encoded[row] for row in wanted]


def _tokens(examples: list[Example]) -> int:
    return sum(example.length or 1 for example in examples)


def _epochs(examples: list[Example], chance: random.Random) -> Iterator[Example]:
    while True:
        yield from chance.sample(examples, len(examples))


def _cut(examples: Iterator[Example], tokens: float) -> list[Example]:
    """The first ones, whose tokens come closest to that many."""
    found: list[Example] = []
    for example in examples:
        if found and tokens < _tokens([example]) / 2:
            break
        found.append(example)
        tokens -= _tokens([example])
    return found


def _by_length(
    stream: list[Example], steps: list[list[int]], chance: random.Random
) -> list[list[Example]]:
    rows = sorted(stream[steps[0][0] : steps[-1][-1] + 1], key=lambda example: example.length)
    ends = list(accumulate(map(len, steps)))
    return chance.sample(
        [rows[end - len(step) : end] for step, end in zip(steps, ends, strict=True)], len(steps)
    )
