"""Fit the adapters that PEFT puts on raw parameters: fused experts and their routers."""

import torch
from torch import Tensor

from ..._numerics.precision import working_dtype
from .._layers.layer import Layer
from .._layers.matrices import Dense
from .._layers.modes.base import Factors
from .directions import leading_directions
from .weights import Weights, are_equal


def place_of(layer: Layer, own: Weights) -> str:
    """The parameter's plain name."""
    owner = next(name for name, module in own.owners.items() if module is layer.base)
    return f"{owner}.{layer.module.parameter_name}"


def fit_parameter(
    layer: Layer, own: Weights, other: Weights, generator: torch.Generator
) -> Factors | str:
    """Each expert from its own difference, since few tokens reach it."""
    name = place_of(layer, own)
    base = own.values(name)
    theirs = other.values(name)
    if are_equal(base, theirs):
        return "it equals the reference's"
    if base.ndim == 2:
        base = base[None]
        theirs = theirs[None]
    elif getattr(layer.base, "is_transposed", False):
        base = base.mT
        theirs = theirs.mT
    rank = layer.rank
    # An expert that is unchanged, or a spare rank, keeps PEFT's start.
    A = layer.factor("A").detach().float().cpu().unflatten(0, (len(base), rank)).clone()
    B = torch.zeros(base.shape[1], rank, len(base))
    missed = 0.0
    total = 0.0
    for expert, (ours, wanted) in enumerate(zip(base, theirs, strict=True)):
        difference = _difference(ours, wanted, name)
        if not difference.any():
            continue
        found = leading_directions(Dense(difference), rank, generator=generator)
        scales = (found.values / layer.scaling).sqrt()
        live = int((found.values > 1e-6 * found.values[0]).sum())
        A[expert, :live] = (scales[:, None] * found.Vh)[:live]
        B[:, :live, expert] = (found.U * scales)[:, :live]
        missed += found.total * float(found.errors[-1]) ** 2
        total += found.total
    return Factors(B.flatten(1), A.flatten(0, 1), None, None, (missed / total) ** 0.5)


def _difference(ours: Tensor, wanted: Tensor, name: str) -> Tensor:
    dtype = working_dtype(ours.dtype)
    difference = (wanted.to(ours.device, dtype) - ours.to(dtype)).contiguous()
    if not difference.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinity in one of the models. Load them again.")
    return difference
