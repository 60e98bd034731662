"""A random linear map from gradients to a few thousand numbers, which keeps inner products.

A parameter's gradient, seen as a matrix, has each side folded with random signs
(a CountSketch). For a linear layer that is the same as folding its inputs and
output gradients before multiplying them. The small block that results is signed
and folded once more, into the embedding.
"""

import math
import zlib
from functools import cache

import torch
from torch import Tensor
from torch.nn import functional

WHOLE_SIDE = 128
_LONGEST_SIDE = 1024
_SIGN_OFFSETS = 1 << 18
# A fold of more turns than this is one padded sum, not a loop.
_MOST_TURNS = 8


def _signs(count: int, generator: torch.Generator) -> Tensor:
    return torch.randint(2, (count,), generator=generator).float() * 2 - 1


@cache
def _entry_signs(seed: int, device: torch.device) -> Tensor:
    """One table serves every parameter, each from its own offset."""
    count = 2 * _LONGEST_SIDE**2 + _SIGN_OFFSETS
    return _signs(count, torch.Generator().manual_seed(seed)).to(device)


def _fold(values: Tensor, signs: Tensor, size: int) -> Tensor:
    """Entry i of the last dimension is added, with its sign, to entry i mod ``size``."""
    length = values.shape[-1]
    if length == size:
        return values * signs
    if length < size:
        return functional.pad(values * signs, (0, size - length))
    if length > _MOST_TURNS * size:
        padded = functional.pad(values * signs, (0, -length % size))
        return padded.unflatten(-1, (-1, size)).sum(-2)
    folded = values[..., :size] * signs[:size]
    for start in range(size, length, size):
        part = slice(start, min(start + size, length))
        folded[..., : part.stop - start].addcmul_(values[..., part], signs[part])
    return folded


class Side:
    def __init__(
        self, length: int, size: int, generator: torch.Generator, device: torch.device
    ) -> None:
        self.size = size
        self.signs = _signs(length, generator).to(device)

    def fold(self, values: Tensor) -> Tensor:
        return _fold(values, self.signs, self.size).float()

    def fold_one_hot(self, indices: Tensor) -> Tensor:
        folded = self.signs.new_zeros(*indices.shape, self.size)
        return folded.scatter_(-1, indices[..., None] % self.size, self.signs[indices][..., None])


class Projection:
    """One parameter's share of the map. It depends on the seed and the parameter's name."""

    def __init__(
        self,
        name: str,
        parameter: Tensor,
        device: torch.device,
        dim: int,
        seed: int,
        is_head: bool = False,
    ) -> None:
        """A head's gradient lies in a few classes, so two must not be folded into one."""
        generator = torch.Generator().manual_seed(zlib.crc32(f"{seed}:{name}".encode()))
        self.dim = dim
        if parameter.ndim > 1:
            height = len(parameter)
        else:
            height = 1
        self.shape = (height, parameter.numel() // height)
        # Beside a thin side, as in LoRA, the block is cheap, so less accuracy is given up.
        if min(self.shape) <= WHOLE_SIDE:
            shrink = 2
        else:
            shrink = 4
        rows, columns = (
            min(length, max(WHOLE_SIDE, length // shrink), _LONGEST_SIDE) for length in self.shape
        )
        if is_head and parameter.ndim == 1:
            columns = max(columns, min(self.shape[1], dim, _LONGEST_SIDE**2))
        elif is_head:
            rows = max(rows, min(height, dim, _LONGEST_SIDE**2 // WHOLE_SIDE))
            columns = min(columns, _LONGEST_SIDE**2 // rows)
        # A width coprime to dim keeps a heavy column's entries from landing on each other.
        while math.gcd(columns, dim) != 1:
            columns += 1
        self.rows = Side(self.shape[0], rows, generator, device)
        self.columns = Side(self.shape[1], columns, generator, device)
        offset = int(torch.randint(_SIGN_OFFSETS, (), generator=generator))
        self.signs = _entry_signs(seed, device)[offset : offset + rows * columns]
        self.shift = int(torch.randint(dim, (), generator=generator))

    def add_sides(self, rows: Tensor, columns: Tensor, out: Tensor) -> None:
        """Add the embedding of Σ_t rows[:, t] ⊗ columns[:, t], both folded, to ``out`` (B, dim)."""
        # A batched product is several times faster with its thin side on the left.
        is_tall = rows.shape[2] > columns.shape[2]
        if is_tall:
            blocks = torch.bmm(columns.mT, rows).mT
        else:
            blocks = torch.bmm(rows.mT, columns)
        self._add_blocks(blocks, out)

    def add_gradients(self, gradients: Tensor, out: Tensor) -> None:
        """The same for whole gradients (B, ...)."""
        matrices = gradients.to_dense().reshape(len(gradients), *self.shape)
        self._add_blocks(self.rows.fold(self.columns.fold(matrices).mT).mT, out)

    def _add_blocks(self, blocks: Tensor, out: Tensor) -> None:
        """Entry i is added, with its sign, to entry (i + shift) mod dim."""
        values = blocks.flatten(1)
        if values.shape[1] > _MOST_TURNS * self.dim or values.device != out.device:
            out += _fold(values, self.signs, self.dim).roll(self.shift, 1).to(out.device)
            return
        for origin in range(-self.shift, values.shape[1], self.dim):
            start = max(origin, 0)
            stop = min(origin + self.dim, values.shape[1])
            target = out[:, start - origin : stop - origin]
            target.addcmul_(values[:, start:stop], self.signs[start:stop])
