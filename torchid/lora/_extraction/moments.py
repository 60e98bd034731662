"""The least-squares problem of one layer, from sums over the calibration tokens.

X holds the adapted model's inputs as rows, T what its outputs lack of the reference's, and D the
weights' difference. The update Δ minimises ‖X Δᵀ − T‖² + λ ‖Δ − D‖², whose second term keeps a
small sample from being overfitted; λ is the mean of XᵀX's diagonal. With L Lᵀ = XᵀX + λ I,
that is ‖Δ L − E‖² and a constant, where E = (TᵀX + λ D) L⁻ᵀ. So the best Δ of a given rank comes
from E's leading directions.
"""

from typing import Any

import torch
from torch import Tensor, nn

from ..._numerics.precision import full_precision, squared_norms, working_dtype
from ..._numerics.products import inner_products
from ..._torch_internals import convolve
from .._layers.layer import Layer
from .._layers.matrices import Dense, SourceMatrix

# A few tokens have inputs far longer than the rest. They count as this many medians at most.
_LONGEST = 3.0
# Sums are added in strips, which spares XᵀX's upper half and any full-size temporary.
_STRIP = 512


class Moments:
    """For layers that share their input. A layer that is given no outputs has T = X Dᵀ."""

    def __init__(self, layers: list[Layer]) -> None:
        self.base = layers[0].base
        weight = layers[0].factor("A")
        self.like: Any = {"device": weight.device, "dtype": working_dtype(weight.dtype)}
        width = layers[0].shape[1]
        # An embedding's inputs are one-hot, so its XᵀX is a diagonal of counts.
        is_diagonal = isinstance(self.base, nn.Embedding)
        self.gram = torch.zeros((width,) * (1 if is_diagonal else 2), **self.like)
        self.cross: dict[Layer, Tensor] = {}
        self.ridge = 0.0

    def add(
        self, inputs: Tensor, mask: Tensor | None, outputs: dict[Layer, tuple[Tensor, Tensor]]
    ) -> None:
        """``outputs`` has each layer's own, and the reference's. ``mask`` is 0 on padding."""
        if self.gram.ndim == 1:
            tokens = inputs.flatten()
            self.gram.index_add_(0, tokens, self._real(inputs[..., None], mask).to(self.gram))
            return
        X = self._rows(self._patches(inputs))
        lengths = squared_norms(X).sqrt()
        if len(X) * X.shape[1] == inputs.numel():
            real = self._real(inputs, mask)
        else:
            real = None
        if real is None:
            typical = lengths
        else:
            typical = lengths.masked_fill(~real, torch.nan)
        weights = (_LONGEST * typical.nanmedian() / typical).clamp_max(1).nan_to_num(0)[:, None]
        X = (X * weights).T.contiguous()
        with full_precision(X.device):
            for start in range(0, len(X), _STRIP):
                stop = start + _STRIP
                self.gram[start:stop, :stop] += inner_products(X[None, start:stop], X[None, :stop])[
                    0
                ]
            for layer, (own, wanted) in outputs.items():
                T = ((self._rows(wanted) - self._rows(own)) * weights).T.contiguous()
                if layer not in self.cross:
                    self.cross[layer] = torch.zeros(layer.shape, **self.like)
                for sums, strip in zip(
                    self.cross[layer].split(_STRIP), T.split(_STRIP), strict=True
                ):
                    sums += inner_products(strip[None], X[None])[0]

    def factor(self) -> bool:
        """Turn XᵀX into L, in place. False if the data never reached these layers."""
        if self.gram.ndim == 1:
            diagonal = self.gram
        else:
            diagonal = self.gram.diagonal()
        self.ridge = float(diagonal.mean())
        if self.ridge == 0:
            return False
        if not self.ridge < float("inf"):
            raise ValueError("its inputs hold NaN or infinity. Try float32 or bfloat16.")
        diagonal += self.ridge
        if self.gram.ndim == 1:
            self.gram.sqrt_()
        else:
            status = torch.zeros((), dtype=torch.int32, device=self.gram.device)
            torch.linalg.cholesky_ex(self.gram.T, upper=True, out=(self.gram.T, status))
            if status:
                raise ValueError("the sums of its inputs overflow or cancel. Try float32.")
        return True

    def whitened(self, layer: Layer, difference: SourceMatrix) -> SourceMatrix:
        """E."""
        L = self.gram
        with full_precision(L.device):
            cross = self.cross.pop(layer, None)
            if cross is None:
                return difference.mapped(lambda rows: rows * L if L.ndim == 1 else rows @ L)
            difference.add_to(cross, self.ridge)
            return Dense(
                torch.linalg.solve_triangular(L.T, cross, upper=True, left=False, out=cross)
            )

    def unwhitened(self, rows: Tensor) -> Tensor:
        """``rows`` L⁻¹."""
        L = self.gram
        rows = rows.to(self.gram)
        if L.ndim == 1:
            return rows / L
        return torch.linalg.solve_triangular(L, rows, upper=False, left=False)

    def _rows(self, values: Tensor) -> Tensor:
        if hasattr(self.base, "kernel_size"):
            values = values.movedim(1, -1)
        return values.reshape(-1, values.shape[-1]).to(**self.like)

    def _patches(self, inputs: Tensor) -> Tensor:
        """A convolution's inputs at each place, by convolving with the identity."""
        if not hasattr(self.base, "kernel_size"):
            return inputs
        identity = torch.eye(len(self.gram), **self.like).view(-1, *self.base.weight.shape[1:])
        return convolve(self.base, inputs.to(**self.like), identity)

    def _real(self, inputs: Tensor, mask: Tensor | None) -> Tensor:
        """For each token, whether it is no padding. Some models flatten a batch's rows."""
        places = inputs.shape[:-1]
        if (
            mask is None
            or hasattr(self.base, "kernel_size")
            or places not in (mask.shape, (mask.numel(),))
        ):
            return torch.ones((), dtype=torch.bool, device=inputs.device).expand(places.numel())
        return mask.flatten().to(inputs.device) != 0
