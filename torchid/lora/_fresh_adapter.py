"""The adapter that the commands add to a model which they have loaded."""

import warnings
from collections.abc import Collection
from typing import Any

import peft
import transformers
from torch import nn

from ._extraction.probing import layers_never_called, refused_layers
from ._extraction.weights import Weights


def add_lora(
    model: Any,
    rank: int,
    alpha: int,
    target_modules: str | list[str],
    with_head: bool = True,
    absent: Collection[str] = (),
) -> Any:
    """``absent`` modules are not in the checkpoint, so the adapter holds them whole."""
    config = peft.LoraConfig(
        r=rank, lora_alpha=alpha, target_modules=target_modules, task_type=_task_of(model)
    )
    config.modules_to_save = sorted({_outermost(model, name, absent) for name in absent}) or None
    if target_modules == "all-linear":
        excluded = layers_never_called(model) | refused_layers(Weights(model))
        body = set(model.base_model.modules())
        if not with_head:
            excluded |= {name for name, each in model.named_modules() if name and each not in body}
        config.exclude_modules = excluded or None
        config.target_parameters = _fused_experts(model) or None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "fan_in_fan_out")
        return peft.get_peft_model(model, config)


def _outermost(model: Any, name: str, absent: Collection[str]) -> str:
    """A head of several layers is saved as one module, as PEFT saves it for its task."""
    parts = name.split(".")
    for end in range(1, len(parts)):
        outer = ".".join(parts[:end])
        parameters = model.get_submodule(outer).named_parameters(outer)
        if all(key.rpartition(".")[0] in absent for key, _ in parameters):
            return outer
    return name


def _fused_experts(model: Any) -> list[str]:
    """And their routers. PEFT's "all-linear" finds them only in some families."""
    endings: set[str] = set()
    for name, block in model.named_modules():
        experts = getattr(block, "experts", None)
        if not isinstance(experts, nn.Module):
            continue
        own = name.rpartition(".")[2]
        stacks = [key for key, p in experts.named_parameters(recurse=False) if p.ndim == 3]
        endings.update(f"experts.{key}" for key in stacks)
        for key, child in block.named_children():
            is_matrix = getattr(getattr(child, "weight", None), "ndim", 0) == 2
            if stacks and is_matrix and not isinstance(child, nn.Linear):
                endings.add(f"{own}.{key}.weight")
    return sorted(endings)


def _task_of(model: Any) -> str | None:
    """One whose ``AutoPeftModel`` class loads this very class. Otherwise PEFT records the class."""
    tasks = {
        "SEQ_CLS": transformers.MODEL_FOR_SEQUENCE_CLASSIFICATION_MAPPING,
        "CAUSAL_LM": transformers.MODEL_FOR_CAUSAL_LM_MAPPING,
        "SEQ_2_SEQ_LM": transformers.MODEL_FOR_SEQ_TO_SEQ_CAUSAL_LM_MAPPING,
    }
    if model.main_input_name != "input_ids":
        return None
    for task, classes in tasks.items():
        if classes.get(type(model.config), None) is type(model):
            return task
    is_its_own_code = not type(model).__module__.startswith("transformers.models")
    if is_its_own_code and model.can_generate():
        return "SEQ_2_SEQ_LM" if model.config.is_encoder_decoder else "CAUSAL_LM"
    return None
