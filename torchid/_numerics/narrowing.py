"""Round a factor to the caller's dtype, unless that would make it infinite."""

import torch
from torch import Tensor

from .._torch_internals import assert_without_reading
from .operators import operator

_TOO_LARGE = "A factor of X is too large for float16. Pass X.float(), or scale X down."


def narrowed(values: Tensor, dtype: torch.dtype) -> Tensor:
    """``values`` has the batch as its first dimension."""
    if dtype in (torch.float16, torch.complex32):
        values = values * fits_float16(values)
    return values.to(dtype)


def _ones(values: Tensor) -> Tensor:
    return values.new_ones(values.shape[0], *[1] * (values.ndim - 1))


@operator("(Tensor values) -> Tensor", _ones)
def fits_float16(values: Tensor) -> Tensor:
    """Returns ones to multiply by, or a compiler would drop the call."""
    if not assert_without_reading(
        (values.abs() <= torch.finfo(torch.float16).max).all(), _TOO_LARGE
    ):
        raise ValueError(_TOO_LARGE)
    return _ones(values)
