"""Tensors from the arrays that users pass, without a copy where possible."""

import warnings

import numpy as np
import torch
from torch import Tensor

Array = Tensor | np.ndarray


def as_tensor(array: object, name: str) -> Tensor:
    if isinstance(array, np.ndarray):
        if isinstance(array, np.ma.MaskedArray) and np.ma.is_masked(array):
            raise TypeError(
                f"{name} has masked entries. Remove their rows, or use {name}.filled(0)."
            )
        if array.dtype.kind not in "biufc" or array.dtype in (np.longdouble, np.clongdouble):
            raise TypeError(
                f"{name} has dtype {array.dtype}, which torch cannot compute with. "
                f"Convert it, for example with {name}.astype(float)."
            )
        shareable = all(step >= 0 and step % array.itemsize == 0 for step in array.strides)
        if not (shareable and array.dtype.isnative and array.flags.aligned):
            array = array.astype(array.dtype.newbyteorder("="), order="C")
        with warnings.catch_warnings():
            # Read-only input is fine: nothing is ever written to it.
            warnings.filterwarnings("ignore", "The given NumPy array is not writable")
            return torch.from_numpy(array)
    if not isinstance(array, Tensor):
        ways = {"toarray": f"{name}.toarray()", "to_numpy": f"{name}.to_numpy()"}
        way = next((way for method, way in ways.items() if hasattr(array, method)), None)
        raise TypeError(
            f"{name} must be a torch tensor or a NumPy array, got {type(array).__name__}. "
            f"Convert it with {way or 'torch.as_tensor'}."
        )
    if array.is_nested:
        raise TypeError(f"{name} must be one dense tensor. Pass each of {name}.unbind() in turn.")
    if array.layout != torch.strided:
        raise TypeError(f"{name} must be dense, got layout {array.layout}. Pass {name}.to_dense().")
    if array.is_quantized or (array.is_floating_point() and array.dtype.itemsize < 2):
        raise TypeError(f"{name} has the quantised dtype {array.dtype}. Dequantise it first.")
    return array
