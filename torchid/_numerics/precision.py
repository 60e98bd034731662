"""Working dtypes, safe scaling, and a shield against settings that lower a product's precision."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._torch_internals import cpu_has_bfloat16_products

_BACKENDS: Any = torch.backends
_PRODUCTS = frozenset(
    ("matmul", "__matmul__", "mm", "bmm", "addmm", "addmm_", "baddbmm", "linalg_pinv")
)
_WIDER = {torch.float32: torch.float64, torch.complex64: torch.complex128}
_SLAB_ENTRIES = 1 << 18


def result_dtype(dtype: torch.dtype) -> torch.dtype:
    if dtype.is_floating_point or dtype.is_complex:
        return dtype
    return torch.get_default_dtype()


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.promote_types(result_dtype(dtype), torch.float32)


def squared_magnitudes(tensor: Tensor) -> Tensor:
    if tensor.is_complex():
        return torch.addcmul(tensor.real.square(), tensor.imag, tensor.imag)
    return tensor * tensor


def squared_norms(rows: Tensor) -> Tensor:
    """Squared 2-norms along the last dimension."""
    if rows.stride(-1) != 1:
        is_plain = rows.is_cpu and not (rows.is_complex() or rows.requires_grad)
        if is_plain and rows.numel() >= 4 * _SLAB_ENTRIES:
            return _squared_norms_by_slabs(rows)
        return squared_magnitudes(rows).sum(-1)
    if rows.is_complex():
        rows = torch.view_as_real(rows.conj() if rows.is_conj() else rows).flatten(-2)
    return torch.linalg.vector_norm(rows, dim=-1).square()


def _squared_norms_by_slabs(rows: Tensor) -> Tensor:
    """Sums the squares of strided rows into a slab that stays in cache."""
    slabs = rows.movedim(-1, 0).split(max(1, _SLAB_ENTRIES * rows.shape[-1] // rows.numel()))
    sums = slabs[0].square()
    for slab in slabs[1:]:
        sums[: len(slab)].addcmul_(slab, slab)
    return sums.sum(0)


def largest_entries(matrices: Tensor) -> Tensor:
    """The largest real or imaginary part, in magnitude, of each matrix. NaN propagates."""
    if matrices.is_complex():
        return torch.maximum(largest_entries(matrices.real), largest_entries(matrices.imag))
    return matrices.abs().amax((-2, -1))


def unit_scale(largest: Tensor) -> Tensor:
    """Powers of two that bring ``largest`` near 1, so that scaling rounds nothing."""
    if largest.dtype == torch.float64:
        limit = 1000
    else:
        limit = 120
    exponent = torch.frexp(largest.cpu()).exponent.clamp(-limit, limit)
    return torch.exp2(-exponent.to(largest.dtype)).to(largest.device)


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    is_on = device.type != "meta" and torch.is_autocast_enabled(device.type)
    if is_on:
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """No autocast, TF32 or bfloat16 products in this thread, for the duration."""
    lowered = _lowered_functions(device)
    with without_autocast(device), _Widened(lowered, device) if lowered else nullcontext():
        yield


def _lowered_functions(device: torch.device) -> frozenset[str]:
    if device.type == "cuda":
        if _BACKENDS.cuda.matmul.fp32_precision == "tf32":
            return _PRODUCTS
        return frozenset()
    settings = ((_BACKENDS.mkldnn.matmul, _PRODUCTS), (_BACKENDS.mkldnn.conv, {"conv2d"}))
    lowered = (names for setting, names in settings if _cpu_lowers(setting.fp32_precision))
    return frozenset().union(*lowered if device.type == "cpu" else ())


@cache
def _cpu_lowers(precision: str) -> bool:
    """Only a processor that has the narrower products uses them."""
    if precision in ("none", "ieee") or not _BACKENDS.mkldnn.is_available():
        return False
    return cpu_has_bfloat16_products()


class _Widened(TorchFunctionMode):
    """Computes in double precision. Torch's own switches would reach every other thread too."""

    def __init__(self, names: frozenset[str], device: torch.device) -> None:
        super().__init__()
        self.names = names
        self.device_type = device.type

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if getattr(func, "__name__", "") in self.names:
            first = args[0]
        else:
            first = None
        is_narrow = isinstance(first, Tensor) and first.dtype in _WIDER
        if first is None or not is_narrow or first.device.type != self.device_type:
            return func(*args, **kwargs or {})
        wide = (a.to(_WIDER.get(a.dtype, a.dtype)) if isinstance(a, Tensor) else a for a in args)
        result = func(*wide, **kwargs or {})
        if func.__name__ == "addmm_":
            return first.copy_(result)
        return result.to(first.dtype)
