"""A trainable copy of a model that shares its frozen weights. The original is never touched."""

import copy
import warnings
from types import CellType, FunctionType, MethodType
from typing import Any

import torch
from torch import Tensor, nn

from .._torch_internals import nested_leaves
from .placement import check_loaded, seeming_loaded
from .view import ModelView

_DEEPEST_CLOSURE = 4


def trainable_copy(view: ModelView, rank: int = 8) -> nn.Module:
    """With its own copy of the active adapter, or else a new one, and of a classifier's head.

    A new adapter is drawn from torch's global generator.
    """
    own = _adapter_parameters(view.model)
    trained = set(own) | set(_head_parameters(view, bool(own)))
    check_loaded(item for item in view.model.named_parameters() if item[1] in trained)
    model, shared = sharing_copy(view.model, trained)
    if not own:
        _add_adapter(model, rank)
        for parameter in trained:
            shared[id(parameter)].requires_grad_()
    for name, module in model.named_modules():
        _train_in_float32(module, casts_inputs="lora_" not in name)
    return model


def _train_in_float32(module: nn.Module, casts_inputs: bool) -> None:
    """Adam's second moments underflow in 16 bits. PEFT casts an adapter's inputs itself."""
    own = list(module.parameters(recurse=False))
    if not any(each.requires_grad and each.dtype.itemsize < 4 for each in own):
        return
    if casts_inputs and not isinstance(module, nn.Linear | nn.LayerNorm | nn.Embedding):
        return
    dtype = own[0].dtype
    for parameter in own:
        parameter.data = parameter.data.float()
    if casts_inputs:
        module.register_forward_pre_hook(lambda _, inputs: tuple(map(_widened, inputs)))
        module.register_forward_hook(lambda _, __, output: output.to(dtype))


def _widened(value: Any) -> Any:
    if torch.is_tensor(value) and value.is_floating_point():
        return value.float()
    return value


def sharing_copy(model: nn.Module, trained: set[Tensor]) -> tuple[nn.Module, dict[int, Any]]:
    """A copy that is frozen but for ``trained``, and each original tensor's twin, by its id."""
    shared: dict[int, Any] = {}
    for module in model.modules():
        # PEFT keeps views of tied factors among a layer's arguments.
        arguments = nested_leaves(vars(module).get("kwargs"))
        for value in (*module.buffers(recurse=False), *vars(module).values(), *arguments):
            if isinstance(value, Tensor):
                shared[id(value)] = value
        # bitsandbytes moves a weight's scales here when the layer first runs.
        for state in map(vars(module).get, ("state", "quant_state")):
            if type(state).__module__.startswith("bitsandbytes"):
                shared[id(state)] = state
    for parameter in model.parameters():
        if parameter in trained:
            shared[id(parameter)] = nn.Parameter(parameter.detach().clone())
        elif type(parameter) is nn.Parameter:
            shared[id(parameter)] = nn.Parameter(parameter.detach(), requires_grad=False)
        else:
            shared[id(parameter)] = parameter  # Quantised, and so frozen already.
    twin = copy.deepcopy(model, shared)
    for module in twin.modules():
        if "forward" in vars(module):
            module.forward = _on_twins(module.forward, shared)
    return twin, shared


def _on_twins(value: Any, twins: dict[int, Any], depth: int = _DEEPEST_CLOSURE) -> Any:
    """Trainers patch ``forward`` with closures, which a deep copy leaves calling the original."""
    if isinstance(value, nn.Module):
        return twins.get(id(value), value)
    if isinstance(value, MethodType):
        return MethodType(_on_twins(value.__func__, twins, depth), _on_twins(value.__self__, twins))
    if not (isinstance(value, FunctionType) and value.__closure__ and depth):
        return value
    try:
        held = [cell.cell_contents for cell in value.__closure__]
    except ValueError:
        return value  # A cell is empty.
    moved = [_on_twins(each, twins, depth - 1) for each in held]
    if all(
        new is old or (isinstance(old, MethodType) and new == old)
        for new, old in zip(moved, held, strict=True)
    ):
        return value
    cells = tuple(map(CellType, moved))
    function = FunctionType(value.__code__, value.__globals__, None, value.__defaults__, cells)
    function.__kwdefaults__ = value.__kwdefaults__
    vars(function).update(vars(value))
    return function


def _adapter_parameters(model: nn.Module) -> list[Tensor]:
    if not any(hasattr(module, "peft_config") for module in model.modules()):
        return []
    trainable = [parameter for parameter in model.parameters() if parameter.requires_grad]
    if trainable:
        return list(trainable)
    # An adapter that was loaded for inference is frozen.
    layers: list[Any] = [module for module in model.modules() if hasattr(module, "lora_B")]
    parameters = []
    for layer in layers:
        for factors in (layer.lora_A, layer.lora_B):
            for name in set(layer.active_adapters) & set(factors):
                parameters += factors[name].parameters()
    return parameters


def _head_parameters(view: ModelView, has_adapter: bool) -> list[Tensor]:
    if has_adapter or view.generates or not view.is_transformers:
        return []
    body = set(view.core.base_model.parameters())
    return [parameter for parameter in view.core.parameters() if parameter not in body]


def _add_adapter(model: nn.Module, rank: int) -> None:
    import peft

    view = ModelView(model)
    if view.generates:
        head = view.core.get_output_embeddings()
    else:
        head = None
    refused = refused_by_peft(model, peft.LoraConfig())
    targets = [
        name
        for name, module in model.named_modules()
        if name and module is not head and _takes_lora(module)
        if name.rpartition(".")[2] not in refused
        if not any(parameter.requires_grad for parameter in module.parameters())
    ]
    if not targets:
        raise ValueError(
            f"{type(view.core).__name__} has no linear layer inside it to put an adapter on. "
            "Use gradient_embeddings and select, or by='features'."
        )
    config = peft.LoraConfig(r=rank, lora_alpha=rank, target_modules=targets)
    with warnings.catch_warnings(), torch.no_grad(), seeming_loaded(model):
        warnings.filterwarnings("ignore", "fan_in_fan_out")
        peft.inject_adapter_in_model(config, model)


def _takes_lora(module: nn.Module) -> bool:
    """Not attention's output projection, whose weight its parent reads without calling it."""
    if isinstance(module, nn.Conv2d):
        return module.groups == 1
    is_read = isinstance(module, nn.modules.linear.NonDynamicallyQuantizableLinear)
    return (isinstance(module, nn.Linear) and not is_read) or type(module).__name__ == "Conv1D"


def refused_by_peft(model: Any, config: Any) -> set[str]:
    """Mamba's kernels read some layers' weights without calling them."""
    from peft.tuners.tuners_utils import _check_lora_target_modules_mamba

    refused = set()
    for name in {name.rpartition(".")[2] for name, _ in model.named_modules()}:
        try:
            _check_lora_target_modules_mamba(config, model, name)
        except ValueError:
            refused.add(name)
    return refused
