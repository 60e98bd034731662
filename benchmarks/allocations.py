"""Count the bytes that tensors hold. It works on fake tensors too, and so for any size of model."""

import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


def _storages(values: Any) -> list[Any]:
    tensors = filter(torch.is_tensor, tree_leaves(values))
    return [
        tensor.untyped_storage() for tensor in tensors if not (tensor.is_mkldnn or tensor.is_meta)
    ]


class Allocations(TorchDispatchMode):
    """The most bytes that tensors made inside it hold at once, and the largest such tensor."""

    def __init__(self) -> None:
        super().__init__()
        self.live: set[int] = set()
        self.held = self.peak = self.largest = self.written = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        given = set(map(id, _storages(args)))
        if func.overloadpacket is torch.ops.aten.set_:
            return result  # It adopts a storage, such as a mapped file's.
        for storage in _storages(result):
            if (key := id(storage)) not in given and key not in self.live:
                self.live.add(key)
                self.written += storage.nbytes()
                weakref.finalize(storage, self._free, key, size := storage.nbytes())
                self.held, self.largest = self.held + size, max(self.largest, size)
        self.peak = max(self.peak, self.held)
        return result

    def _free(self, key: int, size: int) -> None:
        self.live.remove(key)
        self.held -= size


def peak_of(call: Callable[[], Any]) -> int:
    with Allocations() as allocations:
        call()
    return allocations.peak
