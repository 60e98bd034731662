"""Tensors from the arrays that users pass, without a copy where possible."""

import warnings

import numpy as np
import torch
from torch import Tensor

ArrayLike = Tensor | np.ndarray
# In bytes, for each kind of number. Comparing dtypes would not do: on Windows and Apple Silicon,
# long double equals float64.
_WIDEST = {"b": 1, "i": 8, "u": 8, "f": 8, "c": 16}


def as_tensor(array: object, name: str) -> Tensor:
    if isinstance(array, np.ndarray):
        if isinstance(array, np.ma.MaskedArray) and np.ma.is_masked(array):
            raise TypeError(
                f"{name} has masked entries. Remove their rows, or use {name}.filled(0)."
            )
        if array.dtype.kind not in "biufc" or array.dtype.itemsize > _WIDEST[array.dtype.kind]:
            raise TypeError(
                f"{name} has dtype {array.dtype}, which torch cannot compute with. "
                f"Convert it, for example with {name}.astype(float)."
            )
        if array.dtype.char in "gG":
            # Where long double is double, torch knows it only by that name.
            array = array.view(array.dtype.str)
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
