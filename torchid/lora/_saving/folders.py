"""Check an adapter's folder before PEFT reads it, since PEFT's own errors name other causes."""

import json
import re
from pathlib import Path
from typing import Any

import torch
from peft import PeftConfig, PeftModel
from peft.tuners.tuners_utils import check_target_module_exists
from safetensors import SafetensorError, safe_open
from torch import nn

from ..._messages import note
from ..._modeling.hub import BASE_FOLDER, find_file
from ..._storage.files import PathLike, restore_directory
from .._layers.hosts import COMPILED, without
from .._layers.layer import Layer
from .state_file import ADAPTER_FILE, COMPACT_FILE

PEFT_PREFIX = "base_model.model."
CONFIG_FILE = "adapter_config.json"
_FACTOR = re.compile(r"(.+)\.lora_(?:embedding_)?A(?:\.weight)?|(.+)/\w+")


def file_key(layer: Layer, which: str) -> str:
    """Where PEFT's file has this factor."""
    key = "".join(without(layer.key(which), COMPILED).rsplit(f".{layer.adapter}", 1))
    return PEFT_PREFIX + key.removeprefix(PEFT_PREFIX)


def may_be_on_hub(directory: PathLike) -> bool:
    is_hub_name = isinstance(directory, str) and re.fullmatch(r"\w[\w.-]*/[\w.-]+", directory)
    return bool(is_hub_name) and not Path(directory).parent.exists()


def open_adapter(directory: PathLike, may_be_compact: bool = False) -> Any:
    """The config of a whole adapter, in a folder or on the hub."""
    name = str(directory)
    folder = Path(directory)
    if not (folder.is_dir() or (may_be_on_hub(directory) and find_file(name, CONFIG_FILE))):
        raise ValueError(f"There is no folder {name}. Name one that an adapter was saved to.")
    if restore_directory(folder):
        note(f"A save to {name} was cut short, so its earlier files were put back.")
    weights = weights_file(name)
    if weights == COMPACT_FILE and not may_be_compact:
        raise ValueError(f"{name} is compact. Open it with lora.load, and save it without that.")
    for file in (CONFIG_FILE, weights):
        if find_file(name, file) is None:
            raise ValueError(
                f"{name} has no {file}, and pickles are never loaded. "
                "Name a folder that lora.save or save_pretrained wrote."
            )
    try:
        saved_names(directory)
        config = PeftConfig.from_pretrained(name)
        if config.peft_type is None:
            raise KeyError("peft_type")
        return config
    except (SafetensorError, ValueError, TypeError, KeyError) as error:
        raise ValueError(
            f"The adapter in {name} is damaged or cut off ({type(error).__name__}: {error}). "
            "Copy or save it again."
        ) from error


def weights_file(name: str) -> str:
    if find_file(name, COMPACT_FILE) is None:
        return ADAPTER_FILE
    if find_file(name, ADAPTER_FILE) is not None:
        raise ValueError(f"{name} has both {COMPACT_FILE} and {ADAPTER_FILE}. Remove the older.")
    return COMPACT_FILE


def saved_names(directory: PathLike) -> list[str]:
    """Of the adapter's tensors, as in the base model."""
    name = str(directory)
    with safe_open(find_file(name, weights_file(name)) or "", "pt") as file:
        return [without(key.removeprefix(PEFT_PREFIX), "base_layer") for key in file.keys()]  # noqa: SIM118


def check_layers_match(model: nn.Module, directory: PathLike, config: Any) -> None:
    """PEFT skips a saved layer that the model lacks, and leaves a further one at random."""
    check_quantisation(model, directory)
    matches = map(_FACTOR.fullmatch, saved_names(directory))
    saved = {match[1] or match[2] for match in matches if match}
    modules = dict(model.named_modules())
    # By block, because PEFT renames the layers inside some older checkpoints' blocks.
    found = {_block(name) for name in saved}
    blocks = {_block(name) for name in modules}
    targeted = {
        _block(name)
        for name, module in modules.items()
        if saved and hasattr(module, "weight") and check_target_module_exists(config, name) is True
    }
    if not found & blocks and targeted:
        _check_same_head(model, directory, found, blocks)
        return  # Renamed throughout.
    absent = sorted(found - blocks)
    if absent:
        raise ValueError(
            f"{directory} is for a model with a layer {absent[0]}. Use that run's model."
        )
    further = sorted(name for name in targeted - found if name[-1].isdigit())
    if further:
        raise ValueError(f"{directory} has no adapter for {further[0]}. Use that run's model.")


def _check_same_head(model: nn.Module, name: PathLike, found: set[str], blocks: set[str]) -> None:
    """Under a head, a backbone's blocks have longer names, for which PEFT would load nothing."""
    prefix = f"{getattr(model, 'base_model_prefix', '')}."
    for saved in found:
        if f"{prefix}{saved}" in blocks or saved.removeprefix(prefix) in blocks:
            raise ValueError(
                f"{name} is for a model with {saved}, which this {type(model).__name__} names "
                "otherwise. Load the base in the class that the adapter was made for."
            )


def attach(model: nn.Module, directory: PathLike) -> Any:
    """By stock PEFT. ``model`` may share its weights with another, which does not change."""
    name = str(directory)
    check_layers_match(model, name, open_adapter(name))
    saved = set(saved_names(name))
    for key, parameter in model.named_parameters(remove_duplicate=False):
        if key in saved:  # PEFT will write over it.
            parameter.data = parameter.data.clone()
    try:
        with torch.random.fork_rng(devices=[]):
            return PeftModel.from_pretrained(model, name)
    except RuntimeError as error:
        cause = " ".join(str(error).split())[:300]
        raise ValueError(f"{name} does not fit this model. Use its own base. ({cause})") from error


def check_quantisation(model: nn.Module, directory: PathLike) -> None:
    """An adapter that undoes one base's rounding errors adds them to any other."""
    path = find_file(str(directory), f"{BASE_FOLDER}/config.json")
    wanted = path and json.loads(path.read_bytes()).get("quantization_config")
    if not wanted:
        return
    kinds = {getattr(parameter, "quant_type", None) for parameter in model.parameters()}
    if wanted["bnb_4bit_quant_type"] not in kinds:
        raise ValueError(
            f"{directory} was fitted to a base in {wanted['bnb_4bit_quant_type']}, and this one is "
            f"not. Load the base from {Path(directory, BASE_FOLDER)}."
        )


def _block(name: str) -> str:
    """Up to the first number in a name."""
    match = re.match(r"(.*?\.)??\d+(?=\.|$)", name)
    if match:
        return match[0]
    return name
