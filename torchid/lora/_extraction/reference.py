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
from peft import PeftModel
from peft.tuners.lora import LoraLayer
from peft.tuners.tuners_utils import BaseTunerLayer
from peft.utils import AuxiliaryTrainingWrapper, TrainableTokensWrapper
from torch import Tensor, nn

from ..._modeling.hub import is_adapter
from ..._modeling.loading import Loader
from ..._modeling.trainable_copy import sharing_copy
from ..._modeling.view import ModelView
from .._saving.folders import check_layers_match, open_adapter, saved_names
from .._saving.portable import check_base_is_original
from .weights import Weights, is_within


@dataclass
class Reference:
    weights: Weights
    name: str | None = None
    notes: list[str] = field(default_factory=list)
    # Where a checkpoint's weights go when they are needed. A module's are in place already.
    device: torch.device | None = None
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
            values = nn.Parameter(values, requires_grad=False)
        setattr(owner, own, values)


@contextmanager
def open_reference(reference: Any, base: nn.Module) -> Iterator[Reference]:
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
            yield _checkpoint(name, base, folder)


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
    if any(weights.stored(name).is_meta for name in weights.places.keys() - weights.readers):
        raise ValueError("The reference is on the meta device. Load it, or pass its folder.")
    return reference


def _checkpoint(name: str, base: Any, folder: str) -> Reference:
    view = ModelView(base)
    if not view.is_transformers or view.sentence_model is not None:
        raise ValueError(
            f"Only a Transformers model's reference can be read by name, and this is a "
            f"{type(base).__name__}. Load {name} yourself, and pass the module."
        )
    with _without_logs():
        model, found = Loader().on_disk(name, like=base, dtype=view.dtype, folder=folder)
    missing = sorted(found["missing_keys"])
    if missing:
        raise ValueError(
            f"{name} has no {missing[0]}, which this {type(base).__name__} needs. "
            "Load the base model in the reference's class."
        )
    reference = Reference(Weights(model), name, device=view.device)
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
    check_layers_match(model, name, config)
    saved = set(saved_names(name))
    for key, parameter in model.named_parameters(remove_duplicate=False):
        if key in saved:  # PEFT will write over it.
            parameter.data = parameter.data.clone()
    try:
        with torch.random.fork_rng(devices=[]):
            model = PeftModel.from_pretrained(model, name)
    except RuntimeError as error:
        cause = " ".join(str(error).split())[:300]
        raise ValueError(f"{name} does not fit this model. Use its own base. ({cause})") from error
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
