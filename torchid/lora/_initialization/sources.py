"""The matrix G whose skeleton is taken: one row for each of a layer's outputs.

For ``gradient`` it is Σ δ (x − x̄)ᵀ over the calibration tokens, and for ``activation``
Σ y (x − x̄)ᵀ, where x is the layer's input, y = W x, and δ the gradient of its output.
Left in, the mean x̄ dominates, and a step along it shifts every token alike: training
is then unstable at the rates that the other directions need.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor, nn

from ..._numerics.precision import full_precision
from ..._numerics.products import add_rows_at
from ..._torch_internals import convolve
from .._layers.layer import Layer
from .._layers.matrices import Dense, LowRank, SourceMatrix
from .calibration import Calibration

T = TypeVar("T")
# Layers are calibrated in groups whose sums fit in this, with one pass over the data each.
_GROUP_BYTES = 1 << 30
# Further columns of a sketch, which measure what the others miss.
_PROBES = 16


class Matrix(NamedTuple):
    layer: Layer
    source: SourceMatrix
    share: float = 1.0  # of G's squared norm that ``source`` holds


class Matrices(Protocol):
    def __iter__(self) -> Iterator[Matrix]: ...


class WeightSource:
    def __init__(self, layers: list[Layer]) -> None:
        self.layers = layers

    def __iter__(self) -> Iterator[Matrix]:
        return (Matrix(layer, Dense(layer.weight())) for layer in self.layers)


class Exact:
    def __init__(self, calibration: Calibration, layers: list[Layer]) -> None:
        self.calibration = calibration
        self.groups = list(groups_within_memory({x: 4 * x.shape[0] * x.shape[1] for x in layers}))
        self.held: dict[Layer, Tensor] = {}

    def __iter__(self) -> Iterator[Matrix]:
        for group in self.groups:
            if group[0] not in self.held:
                self.held = {}
                self.held = _accumulate(self.calibration, group, _Sums)
            yield from (Matrix(layer, Dense(self.held[layer])) for layer in group)


class SketchedSource:
    """G ≈ Q Qᵀ G from two passes, in memory linear in each layer's size.

    The randomised range finder of Halko, Martinsson and Tropp (2011).
    """

    def __init__(
        self, calibration: Calibration, widths: dict[Layer, int], generator: torch.Generator
    ) -> None:
        @cache
        def gaussian(inputs: int, width: int, device: torch.device) -> Tensor:
            """Layers of one width share a test matrix."""
            shape = inputs, width + _PROBES
            return torch.randn(shape, generator=generator, device=generator.device).to(device)

        tests = {x: gaussian(x.shape[1], widths[x], x.factor("A").device) for x in widths}
        sketches = _accumulate(calibration, widths, lambda x: _Sums(x, right=tests[x]))
        self.bases = {}
        self.missed = {}
        for layer in widths:
            sketch, probes = sketches.pop(layer).cpu().tensor_split([widths[layer]], 1)
            Q = self.bases[layer] = torch.linalg.qr(sketch).Q
            self.missed[layer] = float(
                (probes - Q @ (Q.T @ probes)).double().square().mean(1).sum()
            )
        self.rows = _accumulate(calibration, widths, lambda x: _Sums(x, left=self.bases[x]))

    def __iter__(self) -> Iterator[Matrix]:
        for layer, rows in self.rows.items():
            found = float(rows.cpu().double().square().sum())
            share = found and found / (found + self.missed[layer])
            yield Matrix(layer, LowRank(self.bases[layer], rows.cpu()), share)


def groups_within_memory(sizes: dict[T, int]) -> Iterator[list[T]]:
    group: list[T] = []
    used = 0
    for layer, size in sizes.items():
        if group and used + size > _GROUP_BYTES:
            yield group
            group = []
            used = 0
        group.append(layer)
        used += size
    if group:
        yield group


def _accumulate(
    calibration: Calibration, layers: Iterable[Layer], new: Callable[[Layer], "_Sums"]
) -> dict[Layer, Tensor]:
    sums = calibration.watch(lambda: {layer.module: new(layer) for layer in layers})
    return {layer: sums[layer.module].centred() for layer in layers}


def _product(left: Tensor, right: Tensor | None) -> Tensor:
    with full_precision(left.device):
        if right is None:
            return left
        return left @ right


class _Sums:
    """``left``ᵀ (Σ y xᵀ) ``right``, and the sums that centre it.

    A token whose y is zero, like padding, is left out.
    """

    def __init__(
        self, layer: Layer, left: Tensor | None = None, right: Tensor | None = None
    ) -> None:
        self.base = layer.base
        device = layer.factor("A").device
        self.left, self.right = (
            None if each is None else each.to(device) for each in (left, right)
        )
        if left is None:
            outputs = layer.shape[0]
        else:
            outputs = left.shape[1]
        if right is None:
            inputs = layer.shape[1]
        else:
            inputs = right.shape[1]
        # y gets one more entry, a 1, so that the last row is Σ x and the last total is the count.
        with torch.inference_mode(False):
            self.products = torch.zeros(outputs + 1, inputs, device=device)
            self.totals = torch.zeros(outputs + 1, device=device)

    def narrowed(self, inputs: Tensor) -> Tensor:
        if self.right is None or isinstance(self.base, nn.Embedding) or self._is_convolution:
            return inputs
        return _product(inputs.float(), self.right)

    @property
    def _is_convolution(self) -> bool:
        return hasattr(self.base, "kernel_size")

    def add(self, inputs: Tensor, outputs: Tensor) -> None:
        base = self.base
        products = self.products
        if self._is_convolution:
            channels = 1
        else:
            channels = -1
        outputs = outputs.movedim(channels, -1)
        y = torch.cat([_product(outputs.float(), self.left), outputs.any(-1, keepdim=True)], -1)
        flat = y.reshape(-1, len(products))
        self.totals += flat.sum(0)
        with full_precision(products.device):
            if isinstance(base, nn.Embedding) and self.right is None:
                add_rows_at(products.T, inputs.flatten(), flat)
            elif isinstance(base, nn.Embedding):
                products.addmm_(flat.T, self.right[inputs.flatten()])  # type: ignore[index]
            elif channels == 1:
                with torch.enable_grad():
                    weight = products.new_zeros(len(products), *base.weight.shape[1:])
                    response = convolve(base, inputs.float(), weight.requires_grad_())
                (full,) = torch.autograd.grad(response, weight, y.movedim(-1, 1))
                products += _product(full.flatten(1), self.right)
            else:
                products.addmm_(flat.T, inputs.reshape(-1, inputs.shape[-1]).float())

    def centred(self) -> Tensor:
        count = float(self.totals[-1])
        products = self.products[:-1]
        if count < 2:
            return products
        return products.addcmul_(self.totals[:-1, None], self.products[-1], value=-1 / count)
