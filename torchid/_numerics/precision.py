"""Working dtypes, safe scaling, and a shield against settings that lower a product's precision."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

_BACKENDS: Any = torch.backends
_FLOAT32_SETTINGS = (_BACKENDS.cuda.matmul, _BACKENDS.mkldnn.matmul, _BACKENDS.mkldnn.conv)
_SLAB_ENTRIES = 1 << 18


def result_dtype(dtype: torch.dtype) -> torch.dtype:
    return dtype if dtype.is_floating_point or dtype.is_complex else torch.get_default_dtype()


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
    limit = 1000 if largest.dtype == torch.float64 else 120
    exponent = torch.frexp(largest.cpu()).exponent.clamp(-limit, limit)
    return torch.exp2(-exponent.to(largest.dtype)).to(largest.device)


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Turn off autocast, TF32 and bfloat16 products for the duration."""
    with ExitStack() as stack:
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        for setting in _FLOAT32_SETTINGS:
            current = setting.fp32_precision
            if current not in ("none", "ieee"):
                stack.callback(_restore, setting, current)
                setting.fp32_precision = "ieee"
        yield


def _restore(setting: Any, precision: str) -> None:
    """Torch reports an inherited value as the setting's own. Writing it back would pin it."""
    setting.fp32_precision = "none"
    if setting.fp32_precision != precision:
        setting.fp32_precision = precision
