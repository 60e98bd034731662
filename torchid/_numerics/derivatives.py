"""Derivatives of an ID with its pivots held fixed.

Each function's value is computed beforehand, without a graph, and its backward
is a closed form in differentiable operations, so it can be differentiated again.
With S the skeleton and P = S⁺: W = X P, and R = X − W S is the residual.
"""

from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function

from .precision import full_precision
from .products import multiply
from .rows import gather_rows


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
            product(grad, right.mH) if ctx.needs_input_grad[0] else None,
            product(left.mH, grad) if ctx.needs_input_grad[1] else None,
        )


def product(*matrices: Tensor) -> Tensor:
    """The product of batches (B, ·, ·), from left to right."""
    return reduce(_Product.apply, matrices)


def _along_rows(indices: Tensor, like: Tensor) -> Tensor:
    return indices[:, :, None].expand(-1, -1, like.shape[2])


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
        outside = grad.mH - product(grad.mH, P, S)
        return product(P.mH, P, outside) - product(P.mH, grad, P.mH), None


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
        grad = grad.scatter(1, _along_rows(indices, grad), 0)
        mixed = product(grad.mH, W)
        against_residual = product(grad.mH, X) - product(mixed, gather_rows(X, indices))
        to_skeleton = product(P.mH, P, against_residual) - product(mixed.mH, P.mH)
        to_rows = product(grad, P.mH)
        return to_rows.scatter_add_(1, _along_rows(indices, X), to_skeleton), None, None, None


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
        R = product(W, -S).add_(X)
        to_skeleton = -along_residual * product(W.mH, R)
        # Least-squares weights are stationary: no gradient passes through them.
        to_weights = None if ctx.optimal else -along_residual * product(R, S.mH)
        # R's memory is reused, unless a second derivative will need it.
        to_rows = along_residual * R if torch.is_grad_enabled() else R.mul_(along_residual)
        to_rows.addcmul_(X, -(slope * error)[:, None, None])
        to_rows.scatter_add_(1, _along_rows(indices, X), to_skeleton)
        return to_rows, to_weights, None, None, None


def track_weights(X: Tensor, indices: Tensor, weights: Tensor, pseudoinverse: Tensor) -> Tensor:
    """``weights``, the least-squares fit of X on its rows ``indices``, as a function of X."""
    # Values travel in lists so that autograd sees new outputs, not views of inputs.
    P = _Pseudoinverse.apply(gather_rows(X, indices), [pseudoinverse])
    return _Weights.apply(X, P, indices, [weights])


def track_error(
    X: Tensor, indices: Tensor, weights: Tensor, error: Tensor, optimal: bool
) -> Tensor:
    """``error``, the relative error of the ID with these weights, as a function of X."""
    value = error.to(X.dtype.to_real()).to(X.device).clone()
    return _Error.apply(X, weights, indices, optimal, [value])
