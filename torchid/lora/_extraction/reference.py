"""The model to imitate: a module, a checkpoint that is read a block at a time, or an adapter."""

import logging
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from accelerate.hooks import remove_hook_from_module
from peft.tuners.lora import LoraLayer
from peft.tuners.tuners_utils import BaseTunerLayer
from peft.utils import AuxiliaryTrainingWrapper, TrainableTokensWrapper
from torch import Tensor, nn

from ..._modeling.hub import has_processor, is_adapter
from ..._modeling.loading import Loader
from ..._modeling.trainable_copy import sharing_copy
from ..._modeling.view import ModelView
from .._saving.folders import attach, open_adapter
from .._saving.portable import check_base_is_original
from .weights import Weights, is_within


@dataclass
class Reference:
    weights: Weights
    name: str | None = None
    notes: list[str] = field(default_factory=list)
    # Where a checkpoint's weights go when they are needed. A module's are in place already.
    device: torch.device | None = None
    # It runs in the model's dtype, though its weights are compared in their own.
    dtype: torch.dtype | None = None
    is_wider: bool = False
    _block: str | None = None

    def keep_outside(self, blocks: list[str], known: dict[str, Tensor]) -> None:
        """Load all but the blocks. ``known`` has the tensors that are in memory already."""
        loaded: dict[Tensor, Tensor] = {}
        for name in self.weights.readers if self.device is not None else ():
            if not any(is_within(name, block) for block in blocks):
                tied = self.weights.stored(name)
                if tied not in loaded:
                    if name in known:
                        values = known[name]
                    else:
                        values = self.weights.values(name)
                    loaded[tied] = values.to(self.device, tied.dtype)
                self._put(name, loaded[tied])

    def load_block(self, block: str | None) -> None:
        """In the place of the one before."""
        if self.device is None or block == self._block:
            return
        for name in self._names_in(self._block):
            self._put(name, self.weights.stored(name).to("meta"))
        for name in self._names_in(block):
            self._put(name, self.weights.values(name).to(self.device))
        self._block = block

    def _names_in(self, block: str | None) -> list[str]:
        return [name for name in self.weights.readers if block and is_within(name, block)]

    def _put(self, name: str, values: Tensor) -> None:
        module, own = self.weights.places[name]
        owner = self.weights.owners[module]
        if isinstance(getattr(owner, own), nn.Parameter):
            if self.is_wider and values.dtype == torch.float32:
                values = values.to(self.dtype)
            values = nn.Parameter(values, requires_grad=False)
        setattr(owner, own, values)


@contextmanager
def open_reference(
    reference: Any, base: nn.Module, with_settings_of_base: bool = False
) -> Iterator[Reference]:
    """``base`` is the model that has the fresh adapter, without PEFT's outer wrapper."""
    if isinstance(reference, nn.Module):
        yield _checked(Reference(Weights(reference)))
    elif not isinstance(reference, str | os.PathLike):
        raise TypeError(
            "reference must be a module, a model's name or folder, or an adapter's folder, "
            f"got {type(reference).__name__}."
        )
    elif (
        is_adapter(name := os.fspath(reference)) or Path(name, "adapter_model.safetensors").exists()
    ):
        yield _checked(_adapter(name, base))
    else:
        # Transformers writes here the weights that it must rearrange, such as fused experts.
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            yield _checkpoint(name, base, folder, with_settings_of_base)


def _checked(reference: Reference) -> Reference:
    weights = reference.weights
    for name, module in weights.called.items():
        variants = (x.variant for x in weights.adapters(name))
        is_other = isinstance(module, BaseTunerLayer) and not isinstance(module, LoraLayer)
        is_other |= any(each and not each.startswith("Dora") for each in variants)
        if is_other or (weights.adapters(name) and f"{name}.weight" not in weights.places):
            raise ValueError(
                f"The reference's adapter on {name} is neither LoRA nor DoRA on a layer. "
                "Pass the result of its merge_and_unload() as the reference."
            )
    for name in weights.called:
        biases = [getattr(x.place("B")[0], "bias", None) for x in weights.adapters(name)]
        has_bias = any(bias is not None and bias.any() for bias in biases)
        if has_bias and f"{name}.bias" not in weights.places:
            raise ValueError(
                f"The reference's adapter has lora_bias=True, and {name} has no bias of its own, "
                "so that is no change of any weight. It cannot be extracted."
            )
    if any(weights.stored(name).is_meta for name in weights.places.keys() - weights.readers):
        raise ValueError("The reference is on the meta device. Load it, or pass its folder.")
    return reference


def _checkpoint(name: str, base: Any, folder: str, with_settings_of_base: bool) -> Reference:
    view = ModelView(base)
    if not view.is_transformers or view.sentence_model is not None:
        raise ValueError(
            f"Only a Transformers model's reference can be read by name, and this is a "
            f"{type(base).__name__}. Load {name} yourself, and pass the module."
        )
    with _without_logs():
        model, found = Loader().on_disk(name, base, view.dtype, folder, with_settings_of_base)
    missing = sorted(found["missing_keys"])
    if missing:
        raise ValueError(
            f"{name} has no {missing[0]}, which this {type(base).__name__} needs. "
            "Load the base model in the reference's class."
        )
    reference = Reference(Weights(model), name, device=view.device, dtype=view.dtype)
    reference.is_wider = ModelView(model).dtype != view.dtype
    remove_hook_from_module(model, recurse=True)
    for module in model.modules():
        for own, buffer in list(module.named_buffers(recurse=False, remove_duplicate=False)):
            if buffer is not None and not buffer.is_meta:
                setattr(module, own, buffer.to(view.device))
    unused = sorted(found["unexpected_keys"])
    if unused and type(base).__name__ not in (model.config.architectures or ()):
        reference.notes.append(
            f"{name} has {len(unused):,} tensor(s) that a {type(base).__name__} does not use, "
            f"such as {unused[0]}."
        )
    return reference


@contextmanager
def _without_logs() -> Iterator[None]:
    """The libraries warn that the weights stay on disk, which is the intent."""
    before = logging.root.manager.disable
    logging.disable(max(before, logging.WARNING))
    try:
        yield
    finally:
        logging.disable(before)


def _adapter(name: str, base: nn.Module) -> Reference:
    """On the model's own base, whose weights it shares."""
    config = open_adapter(name)
    check_base_is_original(name, config)
    if config.peft_type != "LORA":
        raise ValueError(f"{name} is not a LoRA adapter. Merge it, and pass that model.")
    model = _without_adapters(sharing_copy(base, set())[0])
    model = attach(model, name)
    reference = Reference(Weights(model), name)
    bases: list[Any] = [config.base_model_name_or_path, getattr(base, "name_or_path", None)]
    if all(bases) and len({Path(each).name for each in bases}) > 1:
        reference.notes.append(f"{name} was trained on {bases[0]}, and is applied to {bases[1]}.")
    return reference


def _without_adapters(module: Any) -> Any:
    if isinstance(module, TrainableTokensWrapper):
        module = module.token_adapter
    elif isinstance(module, AuxiliaryTrainingWrapper):
        module = module.original_module
    if isinstance(module, BaseTunerLayer):
        module = module.get_base_layer()
    for attribute in ("peft_config", "_hf_peft_config_loaded"):
        vars(module).pop(attribute, None)
    for name, child in module.named_children():
        setattr(module, name, _without_adapters(child))
    return module


def tokenizer_of(reference: str | None, model: nn.Module) -> Any:
    view = ModelView(model)
    if view.sentence_model is not None:
        return view.sentence_model.tokenizer
    if reference is None or not (has_processor(reference) or is_adapter(reference)):
        return None
    try:
        return Loader().processor(reference)
    except ValueError:
        return None  # Tokenised data needs none, and text gets an error that asks for one.
