"""Derivatives of an ID in ordinary operators, which every transform and compiler can follow.

Each value is computed beforehand, and gets a term added that is exactly zero but has the right
derivatives. `derivatives` has closed forms of the same, which are faster under plain autograd.
"""

import torch
from torch import Tensor

from .precision import without_autocast
from .tracing import is_traced

# (I − E)⁻¹ = (I + E)(I + E²)(I + E⁴) but for E⁸, and E is zero: seven derivatives are exact.
_DOUBLINGS = 3


def tangent(values: Tensor) -> Tensor:
    return values - values.detach()


def rows_at(X: Tensor, indices: Tensor) -> Tensor:
    return X[torch.arange(X.shape[0], device=X.device)[:, None], indices]


def track_weights(X: Tensor, indices: Tensor, weights: Tensor, pseudoinverse: Tensor) -> Tensor:
    """With S the skeleton, W = X S⁺, and S⁺ = Y (S Y)⁻¹ for Y = Sᴴ Pᴴ P with any constant P."""
    with without_autocast(X.device):
        S = rows_at(X, indices)
        P = pseudoinverse
        change = adjoint(tangent(S)) @ (adjoint(P) @ P)
        Y = P + change
        E = -(tangent(S) @ P + S @ change)
        for _ in range(_DOUBLINGS):
            Y = Y + Y @ E
            E = E @ E
        # The skeleton's rows of W are the identity, whatever X is.
        is_free = torch.ones_like(weights[:, :, 0], dtype=torch.bool).scatter(1, indices, False)
        return weights + tangent(X @ Y) * is_free[:, :, None]


def track_error(X: Tensor, indices: Tensor, weights: Tensor, error: Tensor) -> Tensor:
    with without_autocast(X.device):
        residual = X - weights @ rows_at(X, indices)
    # The error has a kink at zero, where the residual's direction is only rounding.
    smooth = error > 32 * torch.finfo(error.dtype).eps
    left, total = (torch.where(smooth, squares(each).sum((1, 2)), 1) for each in (residual, X))
    return error + tangent((left / total).clamp_min(torch.finfo(error.dtype).tiny).sqrt())


def adjoint(matrices: Tensor) -> Tensor:
    return _conjugate(matrices.mT)


def squares(values: Tensor) -> Tensor:
    return (values * _conjugate(values)).real


def _conjugate(values: Tensor) -> Tensor:
    """Batched forward mode fails on a conjugate view."""
    if is_traced(values):
        return values.conj_physical()
    return values.conj()
