"""Where to cut the core of a CUR that is stored in half precision."""

import math

import torch
from torch import Tensor

from .._numerics.memory import to_host
from .._numerics.operators import operator
from .._numerics.precision import full_precision, squared_norms
from .._numerics.products import multiply

_CUTOFFS, _SHRINKING = 8, 0.85


@operator(
    "(Tensor X, Tensor C, Tensor R, Tensor scale, ScalarType dtype) -> (Tensor, Tensor)",
    lambda X, C, R, scale, _: (
        scale.new_empty(scale.shape),
        R.new_empty(R.shape[:2], dtype=torch.bool),
    ),
)
def best_cut(
    X: Tensor, C: Tensor, R: Tensor, scale: Tensor, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """The relative cutoff (B,) and the pivots (B, k) with the least error once U is rounded.

    Shorter prefixes of the pivots are tried too, so that more rank does not do worse.
    """
    (Qc, Tc), (Qr, Tr) = torch.linalg.qr(C.cpu()), torch.linalg.qr(R.cpu().mH)
    with full_precision(X.device):
        core = to_host(multiply(multiply(Qc.mH.to(X.device), X), Qr.to(X.device)))
    Tc, Tr, factor = to_host(Tc), to_host(Tr).mH, to_host(scale)[:, None, None]
    least, size = math.sqrt(torch.finfo(X.dtype).eps) / 8, R.shape[1]
    trials, errors = list[tuple[float, int]](), list[Tensor]()
    while size:
        left, right = Tc[:, :, :size], Tr[:, :size]
        (Uc, c, Vc), (Ur, r, Vr) = (torch.linalg.svd(m, full_matrices=False) for m in (left, right))
        turned = Uc.mH @ core @ Vr.mH
        for cutoff in (least * 3**step for step in range(_CUTOFFS)):
            first, second = (torch.where(s > cutoff * s[:, :1], 1 / s, 0) for s in (c, r))
            U = Vc.mH @ (first[:, :, None] * turned * second[:, None]) @ Ur.mH
            rounded = (U * factor).to(dtype).to(U.dtype) / factor
            errors.append(squared_norms(left @ rounded @ right - core).sum(1))
            trials.append((cutoff, size))
        size = int(_SHRINKING * size)
    best = torch.tensor(trials, device="cpu")[torch.stack(errors).nan_to_num(torch.inf).argmin(0)]
    is_used = torch.arange(R.shape[1], device="cpu") < best[:, 1:]
    return best[:, 0].to(scale.dtype).contiguous().to(X.device), is_used.to(X.device)
