"""A stand-in for an accelerator, as strict as MPS, that computes on the CPU.

Its tensors claim the meta device and carry real values. Every dispatched
operator is checked, and every read and copy in either direction is counted.
"""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

DEVICE = torch.device("meta")
aten = torch.ops.aten

# Views, element-wise arithmetic, products, gathers and reductions. No factorisations.
OPERATORS = """
    _conj _to_copy _unsafe_view abs add addcmul alias amax any arange argsort as_strided bmm cat
    clamp_min clone complex conj_physical copy detach div empty empty_like eq exp expand eye fill
    gather gt ge index index_add index_put _index_put_impl index_select lift_fresh log1p
    lt max maximum masked_fill mm mul nan_to_num neg new_empty new_zeros ones_like permute pow rand
    randn reciprocal repeat rsqrt rsub scalar_tensor scatter scatter_add select select_backward sgn
    sign slice slice_backward sort split sqrt squeeze stack sub sum t topk transpose triu unbind
    unsqueeze view view_as_complex view_as_real where zeros zeros_like all _local_scalar_dense
    linalg_vector_norm ones_like
"""
ALLOWED = set(OPERATORS.split())


class DeviceViolation(AssertionError):
    pass


class Simulated(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls,
            values.shape,
            strides=values.stride(),
            storage_offset=values.storage_offset(),
            dtype=values.dtype,
            device=DEVICE,
        )
        torch._C._set_conj(tensor, values.is_conj())
        tensor.values_on_cpu = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise DeviceViolation(f"{func} ran outside the simulation")


class Simulation(TorchDispatchMode):
    def __init__(self, any_operator=False):
        """A user's model may need operators that torchid itself avoids."""
        super().__init__()
        self.any_operator, self.synchronisations = any_operator, 0
        self.bytes_to_host = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        placed = [tensor for tensor in tensors if tensor.device == DEVICE]
        stays = kwargs.get("device") in (None, DEVICE)
        if not placed and kwargs.get("device") != DEVICE:
            # A dispatch mode switches off lazy conjugation, on which composite operators rely.
            with torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.Conjugate, False):
                return func(*args, **kwargs)
        name = func.overloadpacket.__name__.rstrip("_")
        if name not in ALLOWED and not self.any_operator:
            raise DeviceViolation(f"{func} is not known to run on every device")
        if name not in ("_to_copy", "copy") and any(t.ndim and t.device != DEVICE for t in tensors):
            raise DeviceViolation(f"{func} mixes devices")
        if name == "bmm" and any(tensor.is_conj() for tensor in tensors):
            raise DeviceViolation("a batched product of a conjugate view")
        if "scatter" in name and any(tensor.is_complex() for tensor in tensors):
            raise DeviceViolation("a complex scatter")
        leaves = name == "_local_scalar_dense" or not stays or (name == "copy" and args[0].is_cpu)
        arrives = name in ("_to_copy", "copy") and args[name == "copy"].is_cpu
        self.synchronisations += leaves or arrives
        self.bytes_to_host += sum(t.numel() * t.element_size() for t in placed) * leaves
        if "device" in kwargs:
            kwargs["device"] = torch.device("cpu")
        cpu_args, cpu_kwargs = tree_map(lambda x: getattr(x, "values_on_cpu", x), (args, kwargs))
        result = func(*cpu_args, **cpu_kwargs)
        wide = (torch.float64, torch.complex128)
        if any(getattr(leaf, "dtype", None) in wide for leaf in [*tree_leaves(result), *tensors]):
            raise DeviceViolation(f"{func} uses double precision on the device")
        if not stays:
            return result
        result = tree_map(lambda x: Simulated(x) if isinstance(x, torch.Tensor) else x, result)
        return args[0] if func._schema.is_mutable else result
