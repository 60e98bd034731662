"""The rows that an adapter is fitted on, and those that it is measured on."""

from typing import Any

import torch

from ..._modeling.batches import collate
from ..._modeling.encoder import Encoder
from ..._modeling.examples import Example
from ..._modeling.view import ModelView
from ..._storage.checksums import fingerprint
from .._initialization.calibration import Sampling
from .walk import CallInputs

# One row in this many is held out, to measure the result on.
_HELD_OUT = 8


def drawn_rows(
    view: ModelView, sampling: Sampling, data: Any, generator: torch.Generator
) -> tuple[list[Example], list[CallInputs]]:
    """Distinct examples, since a row's copy would flatter a result; and batches that stay whole."""
    encoder = Encoder(view, sampling.tokenizer, sampling.max_length)
    examples, whole = sampling.draw(encoder, data, generator)
    distinct = {fingerprint([each.tensors, each.whole, each.source])[0]: each for each in examples}
    return list(distinct.values()), whole


def in_batches(
    view: ModelView, sampling: Sampling, data: Any, examples: list[Example], whole: list[CallInputs]
) -> list[CallInputs]:
    tokenizer = Encoder(view, sampling.tokenizer, sampling.max_length).tokenizer
    groups = sampling.batches(view, data, examples, view.can_pad and not view.is_encoder_decoder)
    return [*(collate(group, view, tokenizer) for group in groups), *whole]


def part_of(items: list[Any], is_held: bool) -> list[Any]:
    """Every eighth item is held out, and at least one of any two."""
    first = min(_HELD_OUT, len(items)) - 1
    return [x for i, x in enumerate(items) if (i > 0 and i % _HELD_OUT == first) == is_held]


def shortened(batch: CallInputs) -> CallInputs:
    """A few tokens show a model's order as well as many do, and their logits are small."""
    tokens = batch.get("input_ids")
    has_others = bool(batch.keys() - {"input_ids", "attention_mask", "labels"})
    if tokens is None or has_others or tokens.ndim != 2:
        return batch
    return {n: v[:2, :16] if v.shape == tokens.shape else v[:2] for n, v in batch.items()}
