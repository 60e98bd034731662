"""Padded batches of examples of similar length."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from .._data.records.conversion import TOKEN_MASKS
from .._selectors.base import check_count
from .examples import IGNORED, Example, ModelInputs
from .view import ModelView, is_diffusers_model

# Enough for a product to reach full speed, and few enough for its result to stay in cache.
_CPU_TOKENS = 1536
# A batch of this many is nearly as fast, so it ends there sooner than take much shorter rows.
_CPU_ENOUGH = 512
_CLOSE = 0.92
# Some memory, such as a gradient's, grows with the rows however short they are.
_MOST_OVER_USUAL = 4
# In a batch whose activations wait for a backward pass.
BACKWARD_TOKENS = 2048


def collate(examples: list[Example], view: ModelView, tokenizer: Any) -> ModelInputs:
    """One batch on the model's device, padded on the right."""
    padding = {"input_ids": view.pad_token(tokenizer), "labels": IGNORED}
    batch = {}
    for name in examples[0].tensors:
        values = [example.tensors[name] for example in examples]
        if values[0].ndim == 1:
            batch[name] = pad_sequence(values, batch_first=True, padding_value=padding.get(name, 0))
        else:
            batch[name] = torch.stack(values)
    if "input_ids" in batch:
        lengths = torch.tensor([example.length for example in examples])
        batch["attention_mask"] = (torch.arange(int(lengths.max())) < lengths[:, None]).long()
    return {name: view.place(values) for name, values in (batch | examples[0].whole).items()}


@dataclass(frozen=True)
class Batching:
    """``rows`` to a batch if the user said so, else a budget of tokens.

    The budget is what ``usual`` of the longest examples take, so short ones share larger batches.
    """

    rows: int | None
    usual: int
    most_tokens: float = math.inf  # Unless one row has more.

    def __post_init__(self) -> None:
        if self.rows is not None:
            check_count("batch_size", self.rows)

    def groups(self, examples: list[Example], view: ModelView) -> Iterator[list[int]]:
        longest = max((example.length for example in examples), default=0)
        if self.rows or not longest or not view.can_batch:
            if view.can_batch:
                rows = self.rows or self.usual
            else:
                rows = 1
            return group_by_length(examples, rows, view.can_pad)
        rows = _MOST_OVER_USUAL * self.usual
        tokens = min(self.usual * longest, self.most_tokens)
        if view.device.type != "cpu":
            return group_by_length(examples, rows, view.can_pad, tokens)
        return group_by_length(examples, rows, view.can_pad, min(tokens, _CPU_TOKENS), _CPU_ENOUGH)


def group_by_length(
    examples: list[Example],
    size: int,
    paddable: bool,
    tokens: float = math.inf,
    enough: float = math.inf,
) -> Iterator[list[int]]:
    """Positions that can share a batch. The longest come first, so that memory fails early."""
    groups = defaultdict(list)
    for position, example in enumerate(examples):
        shapes = [
            (name, values.shape, values.is_floating_point())
            if values.ndim != 1 or values.is_floating_point() or not paddable
            else (name, None, False)
            for name, values in example.tensors.items()
        ]
        if example.whole:
            alone = position
        else:
            alone = None
        groups[frozenset(shapes), isinstance(example.source, tuple), alone].append(position)
    for positions in groups.values():
        positions.sort(key=lambda position: -examples[position].length)
        batch: list[int] = []
        for position in positions:
            if batch:
                width = examples[batch[0]].length
            else:
                width = 0
            is_full = len(batch) == size or (len(batch) + 1) * width > tokens
            would_pad = examples[position].length < _CLOSE * width
            if is_full or (would_pad and len(batch) * width >= enough):
                yield batch
                batch = []
            batch.append(position)
        yield batch


def rows_if_whole(view: ModelView, item: Any) -> int:
    """How many rows such a batch has, or 0 for anything else."""
    if not isinstance(item, Mapping):
        return 0
    sizes = {
        name: len(values)
        for name, values in item.items()
        if isinstance(values, Tensor) and values.ndim and not str(name).startswith("cu_seq_lens")
    }
    if is_diffusers_model(view.core):
        # Timesteps and positions may serve the whole batch.
        return sizes.get(view.main_input, next(iter(sizes.values()), 1))
    is_batch = "input_ids" in sizes and item["input_ids"].ndim == 2
    sizes.pop("seq_lengths", None)
    # Images' patches, for one, are not laid out by row.
    if is_batch and len(set(sizes.values())) > 1:
        return sizes["input_ids"]
    return 0


def with_labels(view: ModelView, batch: Mapping[str, Any]) -> Mapping[str, Any]:
    if not view.is_causal:
        return batch
    labels = batch.get("labels", batch["input_ids"]).long()
    for mask in (batch[name] for name in ("attention_mask", *TOKEN_MASKS) if name in batch):
        if mask.shape == labels.shape:
            labels = labels.masked_fill(mask == 0, IGNORED)
    return {"input_ids": batch["input_ids"], **batch, "labels": labels}
