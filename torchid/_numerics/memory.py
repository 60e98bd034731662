"""Where arrays live: large buffers on the data's device, small factors on the host."""

import math

import numpy as np
import torch
from torch import Tensor

_HUGE_PAGE_BYTES = 1 << 22
_TILE_ROWS = 512


def allocate(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """An uninitialised tensor."""
    size = math.prod(shape) * dtype.itemsize
    if device.type != "cpu" or size < _HUGE_PAGE_BYTES:
        return torch.empty(shape, dtype=dtype, device=device)
    # NumPy asks Linux for huge pages and torch does not. Faulting in small
    # pages can cost as much as the product that fills them.
    storage = torch.from_numpy(np.empty(size, dtype=np.uint8)).untyped_storage()
    return torch.empty(0, dtype=dtype, device=device).set_(storage).view(shape).detach()


def copy_rows(target: Tensor, source: Tensor) -> None:
    """Both are (B, n, k). A CPU transposes several times as fast in tiles that stay in cache."""
    if not source.is_cpu or source.stride(2) == 1:
        target.copy_(source)
        return
    for tile, values in zip(target.split(_TILE_ROWS, 1), source.split(_TILE_ROWS, 1), strict=True):
        tile.copy_(values)


def to_host(tensor: Tensor) -> Tensor:
    """The values on the CPU in double precision. Widens after moving: MPS has no float64."""
    return tensor.cpu().to(torch.complex128 if tensor.is_complex() else torch.float64)


def from_host(tensor: Tensor, like: Tensor) -> Tensor:
    """The values in the dtype and on the device of ``like``."""
    return tensor.to(like.dtype).to(like.device)
