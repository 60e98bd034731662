"""An adapter at two points of a short training run, and gradients under both.

A cold adapter's gradients mostly say what any row would teach. The early point tells how rows
share the easy part of a task, and the late one what is left; either alone chooses worse.
"""

import math
from dataclasses import dataclass
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from ..._messages import warn
from ..._modeling.encoder import Encoder
from ..._modeling.examples import Example
from ..._modeling.trainable_copy import trainable_copy
from ..._modeling.training import Training
from ..._modeling.view import ModelView, evaluating
from ..._storage.formats import DamagedFile, read_sealed, sealed_bytes
from ..embedder import Options
from .backward import GradientPass

BATCH = 4
_FORMAT = {"format": "torchid-warm-up", "version": "1"}
_EARLY_SHARE = 0.25
_PROBE_ROWS = 16
# For a model 768 wide whose adapter has a scaling of 1. Wider ones need less.
_RATE = 4e-3
_WIDTH = 768
_ATTEMPTS = 3


@dataclass
class WarmAdapter:
    views: list[
        ModelView
    ]  # One for each point, or one if nothing was trained. They share the frozen weights.
    scales: Tensor  # Give each point's gradients the same typical length.

    def embedding(self, encoder: Encoder, dim: int, widens_head: bool = True) -> "_Joined":
        widths = [len(part) for part in torch.empty(dim).tensor_split(len(self.views))]
        passes = [
            GradientPass(view, encoder.tokenizer, dim=width, summed=True, widens_head=widens_head)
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
        return sealed_bytes(self.tensors(), _FORMAT)

    @classmethod
    def read(cls, path: Path, original: ModelView) -> "WarmAdapter":
        try:
            stored, _ = read_sealed(path, _FORMAT)
        except DamagedFile as error:
            raise ValueError(f"{path} is damaged ({error}). Name a new output folder.") from None
        views = [_copy_of(original)]
        if "1" in {name.partition(".")[0] for name in stored}:
            views.append(_copy_of(views[0]))
        adapter = cls(views, torch.ones(len(views)))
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
    if not steps:
        return WarmAdapter([_copy_of(encoder.view)], torch.ones(1))
    early = math.ceil(_EARLY_SHARE * steps)
    probe = examples[-_PROBE_ROWS:]
    training = Training(encoder.tokenizer, min(options.batch_size or BATCH, BATCH))
    for attempt in range(_ATTEMPTS):
        view = _copy_of(encoder.view)
        stream = cycle(examples)
        rate = _rate_for(view) / 4**attempt
        views = []
        before = _mean_loss(view, training, probe)
        with tqdm(total=steps, desc="Warming up", unit="step", disable=not options.progress) as bar:
            for count in (early, steps - early):
                view = _copy_of(view)
                training.run(
                    view, [list(islice(stream, BATCH)) for _ in range(count)], rate, bar.update
                )
                views.append(view)
        if _mean_loss(view, training, probe, strict=False) < before:
            break
    else:
        warn(
            "The warm-up's loss did not fall at any rate that was tried, so these gradients may "
            "choose poorly. Check the answers, load the model in float32, or choose by features."
        )
    adapter = WarmAdapter(views, torch.ones(2))
    embed = adapter.embedding(encoder, 512)

    def embed_probe() -> Tensor:
        parts = training.parts(encoder.view, probe)
        return torch.cat([embed([probe[row] for row in part]) for part in parts]).cpu()

    rows = training.limit.retrying(embed_probe)
    adapter.scales = 1 / rows.view(len(rows), 2, -1).norm(dim=2).median(0).values
    adapter.scales = adapter.scales.nan_to_num(1.0, 1.0)
    return adapter


def rewound(trained: ModelView) -> WarmAdapter:
    """A trained adapter at its start and at its end, where what it has learnt has no gradient.

    Each point keeps its own scale, so the end counts for less the more the training converged.
    """
    start, end = _copy_of(trained), _copy_of(trained)
    for name, parameter in _trainable(start).items():
        if "lora_B" in name:
            parameter.detach().zero_()
    layers: list[Any] = [module for module in start.model.modules() if hasattr(module, "lora_B")]
    factors = (each.lora_B[n] for each in layers for n in each.active_adapters if n in each.lora_B)
    if any(factor.weight.any() for factor in factors):
        return WarmAdapter([end], torch.ones(1))  # It did not start from zero.
    return WarmAdapter([start, end], torch.ones(2))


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


def _mean_loss(
    view: ModelView, training: Training, examples: list[Example], strict: bool = True
) -> float:
    losses = training.losses(view, examples)
    if strict and not losses.isfinite().all():
        row = int((~losses.isfinite()).nonzero()[0])
        raise ValueError(
            f"The loss of {examples[row].place} is NaN or infinite. Check that example, and try "
            "the model in float32 or bfloat16."
        )
    return float(losses.mean())
