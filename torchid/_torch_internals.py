"""Every use of a private part of torch, where no public call does the job.

Each is looked up when it is called, so a torch that has moved one still imports torchid.
tests/numerics/test_torch_internals.py shows which one has moved.
"""

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager
from importlib import import_module
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

_torch: Any = torch


def is_under_transform() -> bool:
    """Such as ``vmap``, ``grad`` or ``jvp`` of ``torch.func``."""
    return bool(_torch._C._are_functorch_transforms_active())


def has_tangents() -> bool:
    return forward_ad._current_level >= 0


def is_under_make_fx() -> bool:
    return _torch._C._get_dispatch_mode(_torch._C._TorchDispatchModeKey.PROXY) is not None


def is_vectorised_by_autograd(tensor: Tensor) -> bool:
    """As under ``is_grads_batched=True``."""
    return bool(_torch._C._functorch.is_legacy_batchedtensor(tensor))


def requires_grad_inside(tensor: Tensor) -> bool:
    """Whether the tensor, or any that a transform has wrapped in it, requires a gradient."""
    functorch = _torch._C._functorch
    while functorch.is_functorch_wrapped_tensor(tensor) and not tensor.requires_grad:
        tensor = functorch.get_unwrapped(tensor)
    return tensor.requires_grad


def outside_autograds_vmap() -> AbstractContextManager[Any]:
    keys = _torch._C.DispatchKeySet(_torch._C._parse_dispatch_key("VmapMode"))
    return _torch._C._ExcludeDispatchKeyGuard(keys)


def some_vmap_forbids_draws() -> bool:
    functorch = _torch._C._functorch
    for level in functorch.get_interpreter_stack() or ():
        is_vmap = level.key().name == "Vmap"
        if is_vmap and functorch.CVmapInterpreterPtr(level).randomness().name == "Error":
            return True
    return False


def break_graph(reason: str) -> None:
    """Under ``fullgraph=True``, the reason becomes the error."""
    _torch._dynamo.graph_break(msg=reason)


def checkpoint_in_forward() -> Any | None:
    """An object that stands for the innermost checkpoint, while it first runs."""
    return _checkpoint_variables().get("frame")


def checkpoint_in_recomputation() -> tuple[Any, Any] | None:
    """The same object, and another that stands for this recomputation of it."""
    reference = _checkpoint_variables().get("target_frame_ref")
    if reference is None:
        return None
    return reference(), _packing_hook()


def may_be_recomputing() -> bool:
    """Also in a checkpoint that is reentrant, or that has other saved-tensor hooks inside."""
    node = _torch._C._current_autograd_node()
    if node is None:
        return False
    return _packing_hook() is not None or "Checkpoint" in node.name()


def _packing_hook() -> Callable[..., Any] | None:
    hooks = _torch._C._autograd._top_saved_tensors_default_hooks(True)
    if not hooks:
        return None
    return inspect.unwrap(hooks[0])


def _checkpoint_variables() -> dict[str, Any]:
    """A checkpoint shows itself only in the closure of its hook."""
    hook = _packing_hook()
    if hook is None or getattr(hook, "__module__", "") != "torch.utils.checkpoint":
        return {}
    return dict(inspect.getclosurevars(hook).nonlocals)


def register_result(kind: type, constants: tuple[str, ...] = ()) -> None:
    """So that a dataclass or a named tuple can leave ``vmap``, or an exported program."""
    name = f"torchid.{kind.__name__}"

    def with_keys(result: Any) -> tuple[list[tuple[Any, Any]], Any]:
        fixed = {n: v for n, v in vars(result).items() if n in constants or v is None}
        fields = [field for field in vars(result) if field not in fixed]
        pairs = [(pytree.GetAttrKey(field), getattr(result, field)) for field in fields]
        return pairs, [fields, fixed]

    def flatten(result: Any) -> tuple[list[Any], Any]:
        pairs, context = with_keys(result)
        return [value for _, value in pairs], context

    def unflatten(values: Any, context: Any) -> Any:
        fields, fixed = context
        return kind(**dict(zip(fields, values, strict=True)), **fixed)

    # This runs on import. Without it only those transforms fail, with torch's own error.
    try:
        pytree = import_module("torch.utils._pytree")
        if issubclass(kind, tuple):
            pytree._register_namedtuple(kind, serialized_type_name=name)
        else:
            pytree.register_pytree_node(
                kind, flatten, unflatten, serialized_type_name=name, flatten_with_keys_fn=with_keys
            )
    except (ImportError, AttributeError, TypeError):
        return


def map_tensors(function: Callable[[Tensor], Tensor], nested: Any) -> Any:
    """Through any container that torch knows, such as the outputs of transformers' models."""
    return import_module("torch.utils._pytree").tree_map_only(Tensor, function, nested)


def nested_leaves(nested: Any) -> list[Any]:
    return list(import_module("torch.utils._pytree").tree_leaves(nested))


def pack_for_onednn(weight: Tensor, rows: int) -> Tensor:
    """A copy in the layout that oneDNN's kernels read, for products with about so many rows."""
    return torch.ops.mkldnn._reorder_linear_weight(weight.contiguous(), rows)


def linear_by_onednn(inputs: Tensor, packed: Tensor) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise(inputs.contiguous(), packed, None, "none", [], "")


def cpu_has_bfloat16_products() -> bool:
    return bool(torch.ops.mkldnn._is_mkldnn_bf16_supported())


def assert_without_reading(condition: Tensor, message: str) -> bool:
    """As ``multinomial`` checks its input. A CPU or MPS reads it, and the caller must raise."""
    if condition.device.type in ("cpu", "mps"):
        return bool(condition)
    _torch._assert_async(condition, message)
    return True


def ragged_dimension(nested: Any) -> int:
    return int(nested._ragged_idx)


def convolve(layer: Any, inputs: Tensor, weight: Tensor) -> Tensor:
    """With the layer's stride and padding, but another weight, no bias and no hooks."""
    return layer._conv_forward(inputs, weight, None)


def children_of(module: nn.Module) -> dict[str, Any]:
    """By name. Unlike ``named_children``, it has a shared module under each of its names."""
    return module._modules


def parameter_slots(module: nn.Module) -> dict[str, Any]:
    """Assigning here runs none of the hooks that ``setattr`` runs."""
    return module._parameters


def saved_tensors_of(module: nn.Module) -> dict[str, Tensor]:
    """The module's own parameters and persistent buffers, without running its state dict."""
    tensors = module._parameters | module._buffers
    unsaved = module._non_persistent_buffers_set
    return {name: t for name, t in tensors.items() if t is not None and name not in unsaved}


def has_forward_hooks(module: nn.Module) -> bool:
    return bool(module._forward_hooks)


def without_compilation(module: nn.Module) -> nn.Module:
    """The module that ``torch.compile`` has wrapped, or else this one."""
    inner = module._modules.get("_orig_mod")
    if inner is None:
        return module
    return inner
