"""The product of many rows with a thin basis, by the fastest route.

The route follows from the device, processor, dtype and shape alone. Timing
routes at run time would make a seed's pivots depend on the machine's load.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .._torch_internals import linear_by_onednn, pack_for_onednn
from .memory import allocate

# Below this many multiply-adds a route's set-up costs more than it saves.
_SMALL_PRODUCT = 1 << 22
# NumPy's BLAS keeps a product this small on one thread, which leaves torch's threads in peace.
_ONE_THREAD = 1 << 18
_LARGE_BATCH = 64
_LARGE_RESULT = 1 << 23
_STRETCH = 2048
# Some of BLAS's kernels add terms one by one, and past this many, like terms all round one way.
_LONGEST_SUM = 1 << 15
# The rows in a chunk that a packed basis is laid out for, and the rows that repay packing it.
_MANY_ROWS = 256
_WORTH_PACKING = 16384
_TUNED_PROCESSOR = torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")
# Without it, NumPy has no kernels for small matrices, and oneDNN's lead repays no transposing.
_HAS_AVX512 = torch.backends.cpu.get_cpu_capability() == "AVX512"


def inner_products(rows: Tensor, basis: Tensor) -> Tensor:
    """``rows @ basis.mH`` for (B, m, d) and (B, b, d). The result's strides are arbitrary."""
    batch, count, width = rows.shape
    work = count * width * basis.shape[1]
    if width > _LONGEST_SUM and rows.is_cpu and rows.dtype.to_real() == torch.float32:
        parts = zip(rows.split(_LONGEST_SUM, 2), basis.split(_LONGEST_SUM, 2), strict=True)
        return reduce(torch.add, (inner_products(*pair) for pair in parts))
    if batch == 0 or not (_TUNED_PROCESSOR and rows.is_cpu):
        return plain_inner_products(rows, basis)
    if work >= _SMALL_PRODUCT:
        if len(rows) == 1:
            return _tuned(rows[0], basis[0])[None]
        return torch.stack([_tuned(*pair) for pair in zip(rows, basis, strict=True)])
    is_thin = basis.stride(1) == 1 or count >= 4 * basis.shape[1]
    is_many_small = batch >= _LARGE_BATCH and work <= _ONE_THREAD and is_thin
    if _HAS_AVX512 and rows.dtype == torch.float64 and is_many_small:
        return _by_small_kernels(rows, basis)
    return plain_inner_products(rows, basis)


def inner_products_with(basis: Tensor, count: int) -> Callable[[Tensor], Tensor]:
    """`inner_products` for the chunks of ``count`` rows, with the basis laid out only once."""
    is_plain = basis.is_cpu and basis.dtype == torch.float32 and len(basis) == 1
    if not (is_plain and count >= _WORTH_PACKING and _has_exact_onednn()):
        return lambda rows: inner_products(rows, basis)
    packed = pack_for_onednn(basis[0], _MANY_ROWS)

    def with_packed_basis(rows: Tensor) -> Tensor:
        if rows.is_contiguous():
            return linear_by_onednn(rows, packed)
        return inner_products(rows, basis)

    return with_packed_basis


def plain_inner_products(rows: Tensor, basis: Tensor) -> Tensor:
    # MPS mishandles conjugate views in batched products.
    return torch.bmm(rows.resolve_conj(), basis.mH.resolve_conj())


def multiply(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right`` for (B, m, k) and (B, k, d)."""
    return inner_products(left, right.mH)


def _has_exact_onednn() -> bool:
    """Not where the user lets oneDNN round float32 operands to fewer bits."""
    backend: Any = torch.backends.mkldnn
    is_exact = {backend.conv.fp32_precision, backend.matmul.fp32_precision} <= {"none", "ieee"}
    return _TUNED_PROCESSOR and _has_convolutions() and is_exact


def _tuned(rows: Tensor, basis: Tensor) -> Tensor:
    if rows.dtype == torch.float32 and _has_convolutions():
        if rows.stride(0) == basis.stride(0) == 1 and rows.shape[1] > 4 * _STRETCH:
            if _HAS_AVX512:
                return _by_stretches(rows, basis)
            return rows @ basis.T
        if len(rows) * len(basis) >= _LARGE_RESULT:
            return _by_chunks(rows, basis.contiguous())
        return _by_convolution(rows, basis)
    if rows.dtype == torch.complex64 and rows.is_contiguous() and _has_convolutions():
        return _by_real_convolution(rows.resolve_conj(), basis.resolve_conj())
    if rows.dtype == torch.float64 and len(rows) > len(basis):
        return (basis @ rows.T).T
    return rows @ basis.mH


def _has_convolutions() -> bool:
    return bool(torch.backends.mkldnn.is_available() and torch.backends.mkldnn.enabled)


def _by_convolution(rows: Tensor, basis: Tensor) -> Tensor:
    """A 1×1 convolution runs on oneDNN, whose kernels can be several times faster than BLAS's."""
    image = rows[None, None].permute(0, 3, 1, 2)
    if rows.stride(0) != 1:
        image = image.contiguous(memory_format=torch.channels_last)
    return functional.conv2d(image, basis.contiguous()[:, :, None, None])[0, :, 0].T


def _by_stretches(rows: Tensor, basis: Tensor) -> Tensor:
    """Long sums over transposed operands, in stretches that stay in cache."""
    if len(rows) < len(basis):
        return _by_stretches(basis, rows).T
    pairs = zip(rows.split(_STRETCH, 1), basis.split(_STRETCH, 1), strict=True)
    return reduce(Tensor.add_, (_by_convolution(*pair) for pair in pairs))


def _by_chunks(rows: Tensor, basis: Tensor) -> Tensor:
    result = allocate((len(rows), len(basis)), rows.dtype, rows.device)
    for chunk, target in zip(rows.split(_STRETCH), result.split(_STRETCH), strict=True):
        target.copy_(_by_convolution(chunk, basis))
    return result


def _by_small_kernels(rows: Tensor, basis: Tensor) -> Tensor:
    result = rows.new_empty(*rows.shape[:2], basis.shape[1])
    left, right = (x.detach().resolve_neg().numpy() for x in (rows, basis.mT.contiguous()))
    with np.errstate(all="ignore"):
        np.matmul(left, right, out=result.numpy())
    return result


def _by_real_convolution(rows: Tensor, basis: Tensor) -> Tensor:
    """Re⟨x, q⟩ and Im⟨x, q⟩ are the real inner products of x with q and with iq."""
    pairs = torch.view_as_real(torch.stack([basis, 1j * basis], dim=1)).reshape(2 * len(basis), -1)
    parts = _by_convolution(torch.view_as_real(rows).flatten(1), pairs)
    return torch.view_as_complex(parts.contiguous().view(len(rows), -1, 2))


def add_rows_at(sums: Tensor, places: Tensor, rows: Tensor) -> Tensor:
    """In place, and in the same order every time. Each call is so on one kind of device alone."""
    if sums.is_cuda:
        return sums.index_put_((places,), rows, accumulate=True)
    return sums.index_add_(0, places, rows)
