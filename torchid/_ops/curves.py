"""Derivatives of the error after each pivot."""

import torch
from torch import Tensor

from .._numerics.basis import Basis
from .._numerics.derivatives import product
from .._numerics.operators import operator
from .._numerics.precision import full_precision
from .._numerics.rows import TensorRows
from .._numerics.tangents import adjoint, squares, tangent
from .._numerics.tracing import on_cpu
from .batch import Batch, take
from .inputs import Indices
from .kernels import safe_scale


@operator(
    "(Tensor X, Tensor indices) -> Tensor", lambda X, i: X.new_empty(i.shape, dtype=torch.bool)
)
def adds_direction(X: Tensor, indices: Tensor) -> Tensor:
    rows = TensorRows(X)
    with full_precision(X.device):
        return Basis.of(rows, indices).live.to(X.device)


def tracked_curve(batch: Batch, indices: Indices, curve: Tensor) -> Tensor:
    """A prefix of Q's columns spans the same prefix of the skeleton."""
    X = batch.at_scale(safe_scale(batch.X))
    given = batch.indices(indices)
    is_new = adds_direction(X, given)
    width = X.shape[2]
    # A dependent row gets a coordinate of its own, in which no row of X has a part.
    own = torch.diag_embed((is_new == 0).to(X.dtype))
    skeleton = torch.cat([take(X, given) * is_new[:, :, None], own], dim=2)
    Q = torch.linalg.qr(adjoint(on_cpu(skeleton))).Q[:, :width].to(X.device)
    L = product(X, Q)
    removed = squares(L).sum(1)
    rest = squares(X - product(L, adjoint(Q))).sum((1, 2))
    # Summed from the end, where the terms are small, so that nothing cancels.
    left = torch.cat([removed[:, 1:], rest[:, None]], dim=1).flip(1).cumsum(1).flip(1)
    smooth = curve > 32 * torch.finfo(curve.dtype).eps
    total = torch.where(smooth, squares(X).sum((1, 2))[:, None], 1)
    return curve + tangent((torch.where(smooth, left, 1) / total).sqrt())
