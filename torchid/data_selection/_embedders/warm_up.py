"""An adapter at two points of a short training run, and gradients under both.

A cold adapter's gradients mostly say what any row would teach. The early point tells how rows
share the easy part of a task, and the late one what is left; either alone chooses worse.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, cycle, islice
from pathlib import Path

import safetensors.torch
import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor, nn
from tqdm.auto import tqdm

from ..._modeling.batches import BACKWARD_TOKENS, collate, group_by_length
from ..._modeling.encoder import Encoder
from ..._modeling.examples import Example
from ..._modeling.gradient_hooks import differentiable
from ..._modeling.losses import compute_losses, scored_count
from ..._modeling.memory import BatchLimit, keeping_checkpoints
from ..._modeling.trainable_copy import trainable_copy
from ..._modeling.view import ModelView, evaluating
from ..._warnings import warn
from .backward import GradientPass
from .base import Options

BATCH = 4
_FORMAT = {"format": "torchid-warm-up", "version": "1"}
_EARLY_SHARE = 0.25
_PROBE_ROWS = 16
# For a model 768 wide whose adapter has a scaling of 1. Wider ones need less.
_RATE, _WIDTH = 4e-3, 768
_ATTEMPTS = 3


@dataclass
class WarmAdapter:
    views: list[ModelView]  # One for each point. They share the frozen weights.
    scales: Tensor  # Give each point's gradients the same typical length.

    def embedding(self, encoder: Encoder, dim: int) -> "_Joined":
        widths = (dim - dim // 2, dim // 2)
        passes = [
            GradientPass(view, encoder.tokenizer, None, False, width, 0, str, True)
            for view, width in zip(self.views, widths, strict=True)
        ]
        return _Joined(passes, self.scales.tolist())

    def tensors(self) -> dict[str, Tensor]:
        return {"scales": self.scales} | {
            f"{point}.{name}": parameter
            for point, view in enumerate(self.views)
            for name, parameter in _trainable(view).items()
        }

    def as_bytes(self) -> bytes:
        tensors = {name: t.detach().cpu().contiguous() for name, t in self.tensors().items()}
        return bytes(safetensors.torch.save(tensors, _FORMAT))

    @classmethod
    def read(cls, path: Path, original: ModelView) -> "WarmAdapter":
        first = _copy_of(original)
        adapter = cls([first, _copy_of(first)], torch.ones(2))
        try:
            with safe_open(path, "pt") as file:
                metadata = file.metadata()
            stored = safetensors.torch.load_file(path)
        except (SafetensorError, OSError) as error:
            raise ValueError(f"{path} is damaged ({error}). Name a new output folder.") from None
        if metadata != _FORMAT:
            raise ValueError(f"{path} has the format {metadata}. Upgrade torch-interpolative.")
        wanted = adapter.tensors()
        if {n: t.shape for n, t in stored.items()} != {n: t.shape for n, t in wanted.items()}:
            raise ValueError(
                f"{path.parent} was made with another model or adapter. Its shards are untouched: "
                "repeat the original call, or name a new output folder."
            )
        for name, tensor in wanted.items():
            tensor.detach().copy_(stored[name])
        return adapter


@dataclass
class _Joined:
    passes: list[GradientPass]
    scales: list[float]

    def __call__(self, examples: list[Example]) -> Tensor:
        parts = []
        for each, scale in zip(self.passes, self.scales, strict=True):
            with evaluating(each.view.model):
                parts.append(each(examples) * scale)
        return torch.cat(parts, dim=1)


def warm_up(encoder: Encoder, examples: list[Example], steps: int, options: Options) -> WarmAdapter:
    """``examples`` are in random order. If their loss does not fall, a lower rate is tried."""
    early, probe = math.ceil(_EARLY_SHARE * steps), examples[-_PROBE_ROWS:]
    batches = _Batches(encoder, options.batch_size)
    for attempt in range(_ATTEMPTS):
        view, stream = _copy_of(encoder.view), cycle(examples)
        rate, views = _rate_for(view) / 4**attempt, []
        before = _mean_loss(view, batches, probe)
        with tqdm(total=steps, desc="Warming up", unit="step", disable=not options.progress) as bar:
            for count in (early, steps - early):
                view = _copy_of(view)
                _train(view, batches, list(islice(stream, BATCH * count)), rate, bar)
                views.append(view)
        if not steps or _mean_loss(view, batches, probe, strict=False) < before:
            break
    else:
        warn(
            "The warm-up's loss did not fall at any rate that was tried, so these gradients may "
            "choose poorly. Check the answers, load the model in float32, or choose by features."
        )
    adapter = WarmAdapter(views, torch.ones(2))
    embed = adapter.embedding(encoder, 512)
    rows = batches.limit.retrying(lambda: torch.cat(list(map(embed, batches.of(probe))))).cpu()
    adapter.scales = 1 / rows.view(len(rows), 2, -1).norm(dim=2).median(0).values
    adapter.scales = adapter.scales.nan_to_num(1.0, 1.0)
    return adapter


def _copy_of(view: ModelView) -> ModelView:
    return ModelView(trainable_copy(view))


def _trainable(view: ModelView) -> dict[str, nn.Parameter]:
    return {name: p for name, p in view.model.named_parameters() if p.requires_grad}


def _rate_for(view: ModelView) -> float:
    config = view.config and view.config.get_text_config()
    width = getattr(config, "hidden_size", None) or _WIDTH
    scalings = (getattr(module, "scaling", None) for module in view.model.modules())
    scaling = max((max(s.values()) for s in scalings if isinstance(s, dict) and s), default=1.0)
    return _RATE * min(1.0, _WIDTH / width) / max(scaling, 1.0)


class _Batches:
    """A step's rows, in as many parts as memory needs. The gradient is the same."""

    def __init__(self, encoder: Encoder, rows: int | None) -> None:
        self.encoder, self.limit = encoder, BatchLimit()
        self.rows = min(rows or BATCH, BATCH) if encoder.view.can_batch else 1

    def of(self, examples: list[Example]) -> Iterator[list[Example]]:
        can_pad = self.encoder.view.can_pad
        for positions in group_by_length(examples, self.rows, can_pad, BACKWARD_TOKENS):
            yield from self.limit.split([examples[position] for position in positions])

    def summed_losses(self, view: ModelView, batch: list[Example]) -> Tensor:
        inputs = collate(batch, view, self.encoder.tokenizer)
        return compute_losses(view, inputs, None, summed=True)


@torch.no_grad()
def _mean_loss(
    view: ModelView, batches: _Batches, examples: list[Example], strict: bool = True
) -> float:
    def each() -> list[tuple[Example, Tensor]]:
        pairs = (zip(b, batches.summed_losses(view, b), strict=True) for b in batches.of(examples))
        return list(chain.from_iterable(pairs))

    with evaluating(view.model):
        losses = batches.limit.retrying(each)
    for example, loss in losses:
        if strict and not loss.isfinite():
            raise ValueError(
                f"The loss of {example.place} is NaN or infinite. Check that example, and try "
                "the model in float32 or bfloat16."
            )
    return sum(float(loss) for _, loss in losses) / len(losses)


def _train(
    view: ModelView, batches: _Batches, examples: list[Example], rate: float, bar: tqdm
) -> None:
    """The rate falls to zero, or the last batch's noise would lead the pool's mean gradient."""
    parameters, steps = list(_trainable(view).values()), len(examples) // BATCH
    optimizer = torch.optim.Adam(parameters, rate)

    def accumulate(chosen: list[Example]) -> None:
        optimizer.zero_grad()
        tokens = sum(scored_count(view, example) for example in chosen)
        for batch in batches.of(chosen):
            (batches.summed_losses(view, batch).sum() / tokens).backward(inputs=parameters)

    with differentiable(), evaluating(view.model), keeping_checkpoints(view.model):
        for step in range(steps):
            batches.limit.retrying(partial(accumulate, examples[BATCH * step : BATCH * (step + 1)]))
            shape = min((step + 1) / (0.1 * steps), (steps - step) / (0.9 * steps), 1.0)
            optimizer.param_groups[0]["lr"] = rate * shape
            # A row with no finite gradient is named when it is embedded.
            if nn.utils.clip_grad_norm_(parameters, 1.0).isfinite():
                optimizer.step()
            bar.update()
    optimizer.zero_grad()
