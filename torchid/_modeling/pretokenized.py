"""Rows that are model inputs already: padding comes off, and masks become labels."""

import torch

from .._data.records.conversion import TOKEN_MASKS
from .._data.tables.loaders import unpacked
from .examples import IGNORED, Example, ModelInputs
from .texts import check_positions, kept_positions
from .view import ModelView

# Beside tokens, these mean that a row holds any number of images in one tensor.
_GRIDS = ("image_grid_thw", "video_grid_thw")


def from_tensors(
    view: ModelView, tensors: ModelInputs, limit: int | None, start: int | None
) -> Example:
    """Padding is removed, on whichever side it is. ``start`` is the tokenizer's start token."""
    if "input_ids" not in tensors:
        return Example(tensors)
    tokens = tensors["input_ids"]
    if tokens.ndim != 1:
        raise ValueError(f"input_ids has shape {tuple(tokens.shape)}. Pass one 1-D row each.")
    if len(unpacked(tensors)) > 1 or tensors.get("seq_lengths", tokens[:0]).numel() > 1:
        raise ValueError("it packs several examples into one sequence. Pass the rows unpacked.")
    tensors = {name: values for name, values in tensors.items() if name != "position_ids"}
    tensors.setdefault("attention_mask", torch.ones_like(tokens))
    aligned = [name for name in tensors if _is_per_token(view, tensors, name)]
    for name in aligned:
        if tensors[name].shape != tokens.shape:
            raise ValueError(
                f"it has {len(tokens)} input_ids but {tensors[name].numel()} {name}. "
                "Make them match."
            )
    masks = [tensors[name] for name in TOKEN_MASKS if name in tensors]
    if view.is_causal:
        tensors.setdefault("labels", tokens)
        aligned.append("labels")
    if "labels" in aligned:
        for mask in masks:
            tensors["labels"] = tensors["labels"].long().masked_fill(mask == 0, IGNORED)
        masks = []
        if view.is_causal:
            masks = [tensors["labels"] != IGNORED]
    kept = tensors.pop("attention_mask").nonzero()[:, 0]
    uncut = len(kept)
    check_positions(view, limit, uncut)
    if limit is not None and uncut > limit:
        head = int(tokens[kept[0]] == start)
        if masks:
            answer = masks[0][kept].bool().tolist()
        else:
            answer = [True] * uncut
        kept = kept[kept_positions(answer, limit, head, 0)]
    tensors |= {name: tensors[name][kept].long() for name in aligned if name in tensors}
    whole = {}
    if any(name in tensors for name in _GRIDS):
        visual = [name for name in tensors if name in _GRIDS or name.startswith("pixel_values")]
        whole = {name: torch.atleast_2d(tensors.pop(name)) for name in visual}
    return Example(tensors, whole, uncut_length=uncut)


def _is_per_token(view: ModelView, tensors: ModelInputs, name: str) -> bool:
    if name != "labels":
        return name in ("input_ids", "attention_mask", *TOKEN_MASKS) or name.endswith("type_ids")
    labels = tensors[name]
    if view.is_encoder_decoder or labels.ndim != 1 or labels.is_floating_point():
        return False
    return view.is_causal or labels.shape == tensors["input_ids"].shape
