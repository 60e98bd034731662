"""From a model and records to a subset, in one call."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor, nn

from .._devices import on_host
from .._modeling.encoder import Encoder
from .._modeling.gradient_hooks import differentiable
from .._modeling.view import ModelView
from .._ops.inputs import as_problem, check_generator
from .._records.reading import Records
from .._selectors.base import check_count
from .._storage.files import PathLike
from ._embedders.features import feature_embeddings
from ._embedders.warm_gradients import Checked, WarmGradients
from ._pool.amounts import as_amounts
from ._select import check_request, select
from ._subset import Subset

_LENGTH_BANDS = 5


@on_host()
def select_examples(
    model: nn.Module | PathLike,
    data: Any,
    size: int | float,
    *,
    by: Literal["gradients", "features"] = "gradients",
    tokenizer: Any = None,
    target: Any = None,
    generator: torch.Generator | None = None,
    column: str | None = None,
    completion: str | None = None,
    labels: Any = None,
    scores: Any = None,
    warmup_steps: int = 64,
    dim: int = 4096,
    batch_size: int | None = None,
    max_length: int | None = None,
    progress: bool = True,
    output: PathLike | None = None,
    repair: bool = False,
) -> Subset:
    """Choose the examples to finetune on. The model and torch's random state are not touched.

    Args:
        model, data, tokenizer, column, completion, batch_size, max_length, progress, repair:
            As for `feature_embeddings`.
        size, labels, scores, generator: As for `select`.
        by: ``"gradients"`` warms up a copy of the model's adapter, or a temporary one, and
            matches the summed gradient. It needs answers, and costs about two epochs.
            ``"features"`` covers the hidden states, in one forward pass.
        target: Examples of what the model should get good at, read as ``data`` is.
        warmup_steps: Of 4 examples each, and at most one epoch.
        dim: The width of a gradient's projection.
        output: A folder for the embeddings and the warmed adapter. The same call resumes from
            it, and one with another size or target needs no second pass.
    """
    if by not in ("gradients", "features"):
        raise ValueError(f"by must be 'gradients' or 'features', got {by!r}.")
    if size is None:
        raise ValueError("Give size: a number of rows, or a share of them such as 0.1.")
    check_generator(generator)
    check_count("warmup_steps", warmup_steps, least=0)
    check_count("dim", dim, least=2)
    if batch_size is not None:
        check_count("batch_size", batch_size)
    with _own_random_state(generator) as seed:
        if isinstance(model, str | os.PathLike):
            model, tokenizer = _loaded(os.fspath(model), by, tokenizer)
        view = ModelView(model)
        records = Records.of(data, view.needs, column, completion).repeatable()
        aim = (
            None if target is None else Records.of(target, view.needs, column, completion, "target")
        )
        check_request(records.length or sum(1 for _ in records), size, labels, scores)
        shared: dict[str, Any] = {"batch_size": batch_size, "progress": progress}
        if by == "features":
            shared |= {"tokenizer": tokenizer, "max_length": max_length}
            aim = aim and feature_embeddings(model, aim, **shared)
            pool = feature_embeddings(model, records, output=output, repair=repair, **shared)
            return select(pool, size, labels=labels, target=aim, scores=scores)
        folder = None if output is None else Path(output)
        encoder = Encoder(view, tokenizer, max_length)
        embed = WarmGradients(encoder, warmup_steps, dim, output=folder, repair=repair, **shared)
        return Gradients.of(embed, records, aim, seed).select(size, labels, scores)


@dataclass(frozen=True)
class Gradients:
    pool: Any
    target: Tensor | None
    trust: Tensor

    @classmethod
    def of(
        cls, embed: WarmGradients, records: Records, target: Records | None, seed: int
    ) -> "Gradients":
        aim = None if target is None else Checked.of(target, embed.encoder, 0, seed)
        checked = Checked.of(records, embed.encoder, embed.sample_size, seed)
        with differentiable():
            pool, wanted = embed(checked, aim)
        return cls(pool, wanted, _trust(as_problem(pool).rows.norms[0].cpu(), checked.tokens))

    def select(self, size: int | float, labels: Any = None, scores: Any = None) -> Subset:
        given = 1 if scores is None else as_amounts(scores, "scores", len(self.trust))
        options = {"labels": labels, "target": self.target, "scores": self.trust * given}
        return select(self.pool, size, method="matching", **options)


def _trust(squared_lengths: Tensor, tokens: Tensor) -> Tensor:
    """A wrong answer's gradient is long for its tokens. Rows are compared with ones as long."""
    surprise, trust = squared_lengths / tokens, torch.ones(len(tokens))
    edges = tokens.sort().values[torch.arange(1, _LENGTH_BANDS) * len(tokens) // _LENGTH_BANDS]
    bands = torch.bucketize(tokens, edges)
    for band in (bands == number for number in bands.unique()):
        trust[band] = (surprise[band].median() / surprise[band]).nan_to_num(1.0).clamp(1e-3, 1)
    return trust


@contextmanager
def _own_random_state(generator: torch.Generator | None) -> Iterator[int]:
    """Adapters are drawn on the CPU, and nothing here runs dropout on a device."""
    with torch.random.fork_rng(devices=[]):
        device = "cpu" if generator is None else generator.device
        seed = int(torch.randint(2**62, (), generator=generator, device=device))
        torch.default_generator.manual_seed(seed)
        yield seed


def _loaded(name: str, by: str, tokenizer: Any) -> tuple[nn.Module, Any]:
    from .._modeling.loading import Loader

    if by == "features":
        model, own = Loader().for_features(name)
        return model, own if tokenizer is None else tokenizer
    model = Loader().model(name, with_head=True)
    return model, Loader().processor(name) if tokenizer is None else tokenizer
