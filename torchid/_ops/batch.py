"""Matrices in memory as one flat batch. Nothing here reads a value, so all of it can be traced."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._numerics.derivatives import product, track_error, track_weights
from .._numerics.operators import NEEDS_RANK
from .._numerics.precision import result_dtype, working_dtype
from .._numerics.rows import TensorRows
from .._numerics.tangents import rows_at
from .._numerics.tracing import is_traced, needs_derivative
from .._selectors import Selector, as_text, resolve_method
from .._storage.arrays import as_tensor
from . import kernels
from .fitting import OSID, resolve_construction
from .inputs import (
    Indices,
    check_generator,
    check_rank,
    check_stopping_rule,
    flattened,
    over_batch,
    shaped_indices,
)
from .masks import unpadded
from .seeds import draw_seed


class Fitted(NamedTuple):
    indices: Tensor  # (B, k), distinct
    weights: Tensor
    error: Tensor
    curve: Tensor | None


class Batch:
    """``X`` is (B, n, d), and its rows are to be selected. ``across`` masks its columns."""

    def __init__(
        self,
        X: Tensor,
        mask: Tensor | None,
        across: Tensor | None,
        shape: tuple[int, ...],
        transposed: bool,
    ) -> None:
        self.X, self.mask, self.across = X, mask, across
        self.shape, self.transposed = shape, transposed

    @staticmethod
    def of(matrices: Any, dim: int, mask: Any, rank: Any = None, name: str = "X") -> "Batch":
        is_counted = isinstance(rank, int) and dim != -1
        dense, rows, columns = unpadded(matrices, name, rank if is_counted else 0)
        X, shape, transposed = flattened(dense, dim, name)
        masks = [None if m is None else over_batch(m, "mask", shape, "n") for m in (rows, columns)]
        own, across = masks[::-1] if transposed else masks
        if mask is not None:
            given = _checked_mask(mask, X, shape, "column" if transposed else "row")
            own = given if own is None else own * given
            # Not a product, since padding may hold NaN.
            X = torch.where(own[:, :, None], X, torch.zeros((), dtype=X.dtype, device=X.device))
        return Batch(X, own, across, shape, transposed)

    def flipped(self) -> "Batch":
        return Batch(self.X.mT, self.across, self.mask, self.shape, not self.transposed)

    def pivots(
        self, rank: Any, rtol: Any, method: str | Selector, generator: Any, initial: Indices | None
    ) -> Tensor:
        selector = resolve_method(method, _checked_rule(rank, rtol))
        given = self._initial(initial, rank)
        return kernels.pivots(
            *self._choice(given, rank, rtol, selector, generator, selector.random)
        )

    def decompose(
        self,
        rank: Any,
        rtol: Any,
        method: str | Selector,
        generator: Any,
        initial: Indices | None,
        interpolation: str | OSID | None,
        with_error: bool = True,
    ) -> Fitted:
        selector = resolve_method(method, _checked_rule(rank, rtol))
        construction = resolve_construction(interpolation, selector)
        draws, tracked = selector.random or isinstance(construction, OSID), needs_derivative(self.X)
        choice = self._choice(self._initial(initial, rank), rank, rtol, selector, generator, draws)
        arguments: tuple[Any, ...] = (*choice, kernels.construction_text(construction), tracked)
        values = kernels.decompose(*arguments)
        return self._fitted(values, tracked, with_error)

    def fit(self, indices: Indices, for_error: bool) -> Fitted:
        tracked, given = needs_derivative(self.X), self.indices(indices)
        values = kernels.fit(self.X, self.mask, self.transposed, given, for_error, tracked)
        return self._fitted(values, tracked, for_error)

    def curve(self, indices: Indices) -> Tensor:
        given = self.indices(indices)
        return kernels.errors(self.X, self.mask, self.transposed, given)

    def rows(self, indices: Tensor) -> Tensor:
        return take(self.X, indices)

    def at_scale(self, scale: Tensor) -> Tensor:
        """X in the working dtype, times ``scale``."""
        X = self.X.to(working_dtype(self.X.dtype)).resolve_conj().resolve_neg()
        is_plain = not is_traced(X) and bool((scale == 1).all())
        return X if is_plain else X * scale[:, None, None]

    def positions(self, indices: Tensor) -> Tensor:
        """For the caller. Where the real rows have run out, the first pivot is repeated."""
        if self.mask is not None:
            indices = torch.where(self.mask.gather(1, indices), indices, indices[:, :1])
        return self.unbatch(indices)

    def unbatch(self, values: Tensor) -> Tensor:
        return values.reshape((*self.shape, *values.shape[1:]))

    def orient(self, matrices: Tensor) -> Tensor:
        """Flat results in the caller's batch shape, dtype and orientation."""
        matrices = self.unbatch(matrices.to(result_dtype(self.X.dtype)))
        return matrices.mT if self.transposed else matrices

    def relative(self, errors: Tensor) -> Tensor:
        return self.unbatch(errors.to(_REAL.get(self.X.dtype, result_dtype(self.X.dtype))))

    def indices(self, indices: Indices, name: str = "indices", allow_empty: bool = False) -> Tensor:
        return shaped_indices(indices, name, self.shape, allow_empty).to(self.X.device)

    def _initial(self, initial: Indices | None, rank: int | None) -> Tensor | None:
        given = None if initial is None else self.indices(initial, "initial", True)
        noun = "columns" if self.transposed else "rows"
        check_rank(rank, self.X.shape[1], given, "rank", "X", noun)
        return given

    def _choice(
        self, given: Any, rank: Any, rtol: Any, selector: Selector, generator: Any, draws: bool
    ) -> tuple[Any, ...]:
        check_generator(generator)
        seed = draw_seed(self.X, generator) if draws else None
        on_host = draws and generator is not None and seed is not None and seed.is_cpu
        rank = rank if rank is None or isinstance(rank, (int, torch.SymInt)) else int(rank)
        stop = (rank, None if rtol is None else float(rtol))
        return self.X, self.mask, self.transposed, given, seed, on_host, *stop, as_text(selector)

    def _fitted(self, values: kernels.Values, tracked: bool, with_error: bool) -> Fitted:
        indices, weights, error, curve, scale, pseudoinverse, embedding = values
        is_exact = curve.shape[1] > 0
        if tracked:
            X = self.at_scale(scale)
            fitted_on = X if is_exact else product(X, embedding.mH)
            weights = track_weights(fitted_on, indices, weights, pseudoinverse)
            error = track_error(X, indices, weights, error, is_exact) if with_error else error
        if self.mask is not None:
            weights = weights * self.mask[:, :, None]
        return Fitted(indices, weights, error, curve if is_exact else None)


_REAL = {
    torch.complex32: torch.float16,
    torch.complex64: torch.float32,
    torch.complex128: torch.float64,
}


def take(X: Tensor, indices: Tensor) -> Tensor:
    """Each member's rows at ``indices``."""
    if not (is_traced(X) or X.requires_grad):
        return TensorRows(X).fetch(indices)
    if X.is_complex():  # Its gradient scatters, which older versions of MPS cannot do for these.
        return torch.complex(rows_at(X.real, indices), rows_at(X.imag, indices))
    return rows_at(X, indices)


def leave_graph(rtol: float | None) -> bool:
    """Whether a call must stay out of any graph. A compiler is told why its graph ends."""
    # After a break this may run uncompiled while its caller is traced, so only rtol decides.
    if rtol is None or not torch.compiler.is_compiling():
        return rtol is not None
    if torch.compiler.is_exporting():
        raise ValueError(NEEDS_RANK)
    torch._dynamo.graph_break(msg=NEEDS_RANK)
    return True


def _checked_rule(rank: Any, rtol: Any) -> Any:
    check_stopping_rule(rank, rtol)
    return rtol


def _checked_mask(mask: Any, X: Tensor, shape: tuple[int, ...], noun: str) -> Tensor:
    values = torch.tensor(mask) if isinstance(mask, (list, tuple)) else as_tensor(mask, "mask")
    if values.is_floating_point() or values.is_complex():
        raise TypeError(f"mask must be True or 1 for each real {noun}, got {values.dtype}.")
    if values.ndim == 0 or values.shape[-1] != X.shape[1]:
        raise ValueError(
            f"mask must have an entry for each {noun}, in the shape (..., {X.shape[1]}), got "
            f"{tuple(values.shape)}."
        )
    return over_batch(values.to(X.device, torch.bool), "mask", shape, "n")
