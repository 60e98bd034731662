"""The product of many rows with a thin basis, by the fastest route.

The route follows from the device, processor, dtype and shape alone. Timing
routes at run time would make a seed's pivots depend on the machine's load.
"""

import torch
from torch import Tensor
from torch.nn import functional

# Below this many multiply-adds a route's set-up costs more than it saves.
_SMALL_PRODUCT = 1 << 22
_TUNED_PROCESSOR = torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")


def inner_products(rows: Tensor, basis: Tensor) -> Tensor:
    """``rows @ basis.mH`` for (B, m, d) and (B, b, d). The result's strides are arbitrary."""
    batch, count, width = rows.shape
    if batch == 0:
        return plain_inner_products(rows, basis)
    if _TUNED_PROCESSOR and rows.is_cpu and count * width * basis.shape[1] >= _SMALL_PRODUCT:
        if len(rows) == 1:
            return _tuned(rows[0], basis[0])[None]
        return torch.stack([_tuned(*pair) for pair in zip(rows, basis, strict=True)])
    return plain_inner_products(rows, basis)


def plain_inner_products(rows: Tensor, basis: Tensor) -> Tensor:
    # MPS mishandles conjugate views in batched products.
    return torch.bmm(rows.resolve_conj(), basis.mH.resolve_conj())


def multiply(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right`` for (B, m, k) and (B, k, d)."""
    return inner_products(left, right.mH)


def _tuned(rows: Tensor, basis: Tensor) -> Tensor:
    if rows.dtype == torch.float32 and _has_convolutions():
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


def _by_real_convolution(rows: Tensor, basis: Tensor) -> Tensor:
    """Re⟨x, q⟩ and Im⟨x, q⟩ are the real inner products of x with q and with iq."""
    pairs = torch.view_as_real(torch.stack([basis, 1j * basis], dim=1)).reshape(2 * len(basis), -1)
    parts = _by_convolution(torch.view_as_real(rows).flatten(1), pairs)
    return torch.view_as_complex(parts.contiguous().view(len(rows), -1, 2))
