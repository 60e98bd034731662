"""Checksums that tell whether a stored embedding run is being continued with the same inputs.

They are part of the store's format: changing one makes every unfinished store unusable.
"""

from typing import Any

import torch
from torch import Tensor

from ..._modeling.placement import offloaded_values
from ..._modeling.view import ModelView
from ..._storage.checksums import fingerprint
from ..._storage.manifest import Manifest


def of_weights(
    view: ModelView,
    settings: dict[str, Any],
    with_offloaded: bool = True,
    dtype: torch.dtype | None = None,
) -> str:
    """A pooler is often absent from a checkpoint, and then random at every load.

    With ``dtype``, it is the checksum that the model would have if it were loaded in that one.
    """
    with_pooler = settings["kind"] != "features" or settings["layer"] is not None
    model = (view if with_pooler else view.backbone()).model
    if with_offloaded:
        readers = offloaded_values(model)
    else:
        readers = {}

    def values(name: str, tensor: Tensor) -> Tensor:
        if name in readers:
            tensor = readers[name]().to(tensor.dtype)
        # PEFT keeps an adapter in float32.
        is_cast = dtype is not None and tensor.dtype == view.dtype and "lora_" not in name
        if is_cast:
            return tensor.to(dtype)
        return tensor

    return fingerprint(
        (name, values(name, tensor))
        for name, tensor in model.state_dict().items()
        if with_pooler or "pooler." not in name
    )[0]


def of_tokenizer(tokenizer: Any) -> str | None:
    if hasattr(tokenizer, "get_vocab"):
        options = ("chat_template", "eos_token", "truncation_side", "do_lower_case")
        vocabulary = sorted(tokenizer.get_vocab().items())
        return fingerprint([repr(vocabulary), *(getattr(tokenizer, o, None) for o in options)])[0]
    if tokenizer is None:
        return None
    return type(tokenizer).__name__


def has_weights(view: ModelView, manifest: Manifest) -> bool:
    """A store from a GPU may be of the same model in another precision."""
    others = {torch.bfloat16, torch.float16, torch.float32} - {view.dtype}
    found = (of_weights(view, manifest.settings, dtype=dtype) for dtype in (None, *others))
    return manifest.model["weights"] in found
