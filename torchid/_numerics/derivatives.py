"""Derivatives of an ID with its pivots held fixed, for plain autograd.

Each function's value is computed beforehand, without a graph, and its backward
is a closed form in differentiable operations, so it can be differentiated again.
With S the skeleton and P = S⁺: W = X P, and R = X − W S is the residual.
"""

from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function

from . import tangents
from .operators import operator
from .precision import full_precision, without_autocast
from .products import multiply
from .rows import gather_rows
from .tracing import is_traced, needs_derivative


class _Product(Function):
    """A batched product that keeps the fast routes and full precision in backward too."""

    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor) -> Tensor:
        ctx.save_for_backward(left, right)
        with full_precision(left.device):
            # Detached, or autograd would take it for a view and forbid in-place updates.
            return multiply(left, right).detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
        left, right = ctx.saved_tensors
        return (
            _times(grad, right.mH) if ctx.needs_input_grad[0] else None,
            _times(left.mH, grad) if ctx.needs_input_grad[1] else None,
        )


def product(*matrices: Tensor) -> Tensor:
    """The product of batches (B, ·, ·), from left to right."""
    return reduce(_product_of_two, matrices)


def _product_of_two(left: Tensor, right: Tensor) -> Tensor:
    if not is_traced(left, right):
        return _Product.apply(left, right)
    value = exact_bmm(left, right)
    if not (needs_derivative(left) or needs_derivative(right)):
        return value
    with without_autocast(left.device):
        return value + tangents.tangent(left @ right)


@operator(
    "(Tensor left, Tensor right) -> Tensor",
    lambda left, right: left.new_empty(*left.shape[:2], right.shape[2]),
)
def exact_bmm(left: Tensor, right: Tensor) -> Tensor:
    with full_precision(left.device):
        return multiply(left, right).contiguous()


def _times(*matrices: Tensor) -> Tensor:
    """As `product`. A gradient may be batched or carry a tangent, though the forward was plain."""
    if not is_traced(*matrices):
        return reduce(_Product.apply, matrices)
    with without_autocast(matrices[0].device):
        return reduce(torch.matmul, matrices)


def _added_at(rows: Tensor, indices: Tensor, values: Tensor) -> Tensor:
    """May overwrite ``rows``. Older versions of MPS cannot scatter complex numbers."""
    if rows.is_complex():
        real, imaginary = (
            _added_at(part(rows).clone(), indices, part(values))
            for part in (torch.real, torch.imag)
        )
        return torch.complex(real, imaginary)
    if is_traced(rows, values):
        add = rows.scatter_add
    else:
        add = rows.scatter_add_
    return add(1, indices[:, :, None].expand(-1, -1, rows.shape[2]), values)


class _Pseudoinverse(Function):
    @staticmethod
    def forward(ctx: Any, skeleton: Tensor, values: list[Tensor]) -> Tensor:
        ctx.save_for_backward(skeleton, values[0])
        ctx.set_materialize_grads(False)
        return values[0]

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, None]:
        if grad is None:
            return None, None
        S, P = ctx.saved_tensors
        outside = grad.mH - _times(grad.mH, P, S)
        return _times(P.mH, P, outside) - _times(P.mH, grad, P.mH), None


class _Weights(Function):
    @staticmethod
    def forward(ctx: Any, X: Tensor, P: Tensor, indices: Tensor, values: list[Tensor]) -> Tensor:
        ctx.save_for_backward(X, P, indices, values[0])
        ctx.set_materialize_grads(False)
        return values[0]

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, None, None, None]:
        if grad is None:
            return None, None, None, None
        X, P, indices, W = ctx.saved_tensors
        # The skeleton's rows of W are the identity, whatever X is.
        is_free = torch.ones_like(W[:, :, 0], dtype=torch.bool).scatter(1, indices, False)
        grad = grad * is_free[:, :, None]
        mixed = _times(grad.mH, W)
        against_residual = _times(grad.mH, X) - _times(mixed, gather_rows(X, indices))
        to_skeleton = _times(P.mH, P, against_residual) - _times(mixed.mH, P.mH)
        to_rows = _times(grad, P.mH)
        return _added_at(to_rows, indices, to_skeleton), None, None, None


class _Error(Function):
    @staticmethod
    def forward(
        ctx: Any, X: Tensor, W: Tensor, indices: Tensor, optimal: bool, values: list[Tensor]
    ) -> Tensor:
        ctx.save_for_backward(X, W, indices, values[0])
        ctx.optimal = optimal
        return values[0]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor | None, None, None, None]:
        X, W, indices, error = ctx.saved_tensors
        # The error has a kink at zero, where the residual's direction is only rounding.
        smooth = error > 32 * torch.finfo(error.dtype).eps
        total = torch.where(smooth, torch.linalg.vector_norm(X, dim=(1, 2)), 1).square()
        slope = grad * smooth / total
        along_residual = (slope / torch.where(smooth, error, 1))[:, None, None]
        S = gather_rows(X, indices)
        R = _times(W, -S).add_(X)
        to_skeleton = -along_residual * _times(W.mH, R)
        # Least-squares weights are stationary: no gradient passes through them.
        to_weights = None
        if not ctx.optimal:
            to_weights = -along_residual * _times(R, S.mH)
        # R's memory is reused, unless a second derivative will need it.
        along_rows = -(slope * error)[:, None, None]
        if torch.is_grad_enabled() or is_traced(grad):
            to_rows = along_residual * R + along_rows * X
        else:
            to_rows = R.mul_(along_residual).addcmul_(X, along_rows)
        return _added_at(to_rows, indices, to_skeleton), to_weights, None, None, None


def track_weights(X: Tensor, indices: Tensor, weights: Tensor, pseudoinverse: Tensor) -> Tensor:
    """``weights``, the least-squares fit of X on its rows ``indices``, as a function of X."""
    if is_traced(X):
        return tangents.track_weights(X, indices, weights, pseudoinverse)
    # Values travel in lists so that autograd sees new outputs, not views of inputs.
    P = _Pseudoinverse.apply(gather_rows(X, indices), [pseudoinverse])
    return _Weights.apply(X, P, indices, [weights])


def track_error(
    X: Tensor, indices: Tensor, weights: Tensor, error: Tensor, optimal: bool
) -> Tensor:
    """``error``, the relative error of the ID with these weights, as a function of X."""
    if is_traced(X):
        return tangents.track_error(X, indices, weights, error)
    return _Error.apply(X, weights, indices, optimal, [error])
