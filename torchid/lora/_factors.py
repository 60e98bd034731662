"""LoRA factors from a skeleton. Tensors only: nothing here knows PEFT."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, get_args

import torch
from torch import Tensor

from .._devices import on_host
from .._numerics.precision import result_dtype, working_dtype
from .._ops.decomposition import error_curve, interpolative, skeleton_indices
from .._ops.inputs import as_problem
from .._ops.streamed import skeleton_and_curve
from .._selectors import Selector
from .._storage.arrays import Array, as_tensor
from ._matrices import Dense, SourceMatrix

Mode = Literal["basis", "residual", "cur"]


@dataclass(frozen=True)
class Factors:
    B: Tensor  # (outputs, r); in cur mode, C
    A: Tensor  # (r, inputs); in cur mode, R
    rows: Tensor
    columns: Tensor | None
    error: float  # of the source matrix on its skeleton rows


def check_mode(mode: str) -> None:
    if mode not in get_args(Mode):
        raise ValueError(f"mode must be 'basis', 'residual' or 'cur', got {mode!r}.")


@torch.no_grad()
@on_host()
def factors(
    weight: Array,
    rank: int,
    *,
    mode: Mode = "basis",
    method: str | Selector = "rbrp",
    generator: torch.Generator | None = None,
) -> tuple[Tensor, Tensor]:
    """Compute LoRA factors from a weight's skeleton, without PEFT.

    Args:
        weight: (outputs, inputs). For a convolution, pass ``weight.flatten(1)``.
        rank: The adapter's rank, r.
        mode: In ``"basis"``, A is an orthonormal basis of the skeleton rows, and B is zero. In
            ``"residual"``, ``B @ A`` is the weight's ID with balanced factors, for you to
            subtract. In ``"cur"``, they are skeleton columns and rows, for the update ``B @ U @
            A``.
        method: The selector, as for `torchid.interpolative`.
        generator: The source of randomness. By default it is torch's global state.

    Returns:
        ``B`` (outputs, r) and ``A`` (r, inputs).

    Raises:
        ValueError: If the weight is no matrix, holds NaN, or is smaller than the rank.

    Example:
        >>> import torch
        >>> from torchid import lora
        >>> B, A = lora.factors(torch.randn(32, 16), 4)
        >>> B.shape, A.shape
        (torch.Size([32, 4]), torch.Size([4, 16]))
    """
    check_mode(mode)
    weight = as_tensor(weight, "weight")
    if weight.ndim != 2:
        raise ValueError(
            f"weight must have shape (outputs, inputs), got {tuple(weight.shape)}. "
            "For a convolution, pass weight.flatten(1)."
        )
    problem = as_problem(weight, name="weight")
    problem.request(rank, None, None, generator)
    if rank > min(weight.shape):
        raise ValueError(f"rank is {rank}, but weight has {weight.shape[1]} columns. Lower it.")
    _ = problem.rows.norms  # Names the weight if it holds NaN.
    result = compute_factors(Dense(weight), None, rank, mode, method, generator)
    return result.B.to(result_dtype(weight.dtype)), result.A.to(result_dtype(weight.dtype))


def compute_factors(
    source: SourceMatrix,
    weight: Callable[[], Tensor] | None,
    rank: int,
    mode: Mode,
    method: str | Selector,
    generator: torch.Generator | None,
    rows: Tensor | None = None,
) -> Factors:
    """Factors in the working dtype, from ``source``'s skeleton, which ``rows`` may give.

    ``weight`` fetches the layer's weight, unless that is the source.
    """
    dtype, calibrated = working_dtype(source.for_rows.dtype), weight is not None
    if mode == "residual" and not calibrated:
        return _balanced(source.for_rows, rank, method, generator, rows, None)
    if rows is None:
        rows, curve = skeleton_and_curve(source.for_rows, rank, method, generator)
    else:
        curve = error_curve(source.for_rows, rows)
    error = float(curve[-1])
    if mode == "residual" and weight is not None:
        return _balanced(weight(), rank, "rbrp", generator, rows, error)
    R = source.rows(rows).to(dtype)
    if mode == "basis":
        B = R.new_zeros(len(source.for_rows), rank)
        return Factors(B, _orthonormal(R.mH).mH, rows, None, error)
    # A weight's columns are drawn from its skeleton rows, which saves a pass over it
    # (Voronin and Martinsson, 2017).
    pool = R if method == "rbrp" and not calibrated else source.for_columns
    columns = skeleton_indices(pool, rank, method=method, dim=-1, generator=generator)
    C = source.columns(columns).to(dtype)
    if calibrated:
        # The scale of a gradient or a covariance says nothing about the size of a good step.
        C, R = _orthonormal(C), _orthonormal(R.mH).mH
    return Factors(C, R, rows, columns, error)


def _balanced(
    weight: Tensor,
    rank: int,
    method: str | Selector,
    generator: torch.Generator | None,
    rows: Tensor | None,
    error: float | None,
) -> Factors:
    result = interpolative(weight, rank, method=method, generator=generator, initial=rows)
    dtype = working_dtype(weight.dtype)
    left, left_triangle = torch.linalg.qr(result.interpolation.cpu().to(dtype))
    right, right_triangle = torch.linalg.qr(result.skeleton.cpu().to(dtype).mH)
    U, values, Vh = torch.linalg.svd(left_triangle @ right_triangle.mH)
    B, A = left @ (U * values.sqrt()), (values.sqrt()[:, None] * Vh) @ right.mH
    error = float(result.error) if error is None else error
    return Factors(B.to(weight.device), A.to(weight.device), result.indices, None, error)


def _orthonormal(columns: Tensor) -> Tensor:
    """Householder QR completes a dependent skeleton to a full basis, so no rank is lost."""
    return torch.linalg.qr(columns.cpu()).Q.to(columns.device)
