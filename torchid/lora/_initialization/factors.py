"""LoRA factors from a skeleton. Tensors only: nothing here knows PEFT."""

import torch
from torch import Tensor

from ..._devices import on_host
from ..._numerics.precision import result_dtype
from ..._ops.batch import open_batch
from ..._selectors import Selector
from ..._storage.arrays import ArrayLike, as_tensor
from .._layers.matrices import Dense
from .._layers.modes import ModeName, SkeletonRequest, mode_named


@torch.no_grad()
@on_host()
def factors(
    weight: ArrayLike,
    rank: int,
    *,
    mode: ModeName = "basis",
    method: str | Selector | None = None,
    generator: torch.Generator | None = None,
) -> tuple[Tensor, Tensor]:
    """Compute LoRA factors from a weight's skeleton, without PEFT.

    Args:
        weight: (outputs, inputs). For a convolution, pass ``weight.flatten(1)``.
        rank: The adapter's rank, r.
        mode: In ``"basis"``, A is an orthonormal basis of the skeleton rows, and B is zero. In
            ``"residual"``, ``B @ A`` is the weight's ID with balanced factors, for you to
            subtract. In ``"cur"``, they are skeleton columns and rows, for the update ``B @ U @
            A``. In ``"columns"``, A selects columns, and B is zero.
        method: The selector, as for `initialize`.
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
    form = mode_named(mode)
    weight = as_tensor(weight, "weight")
    if weight.ndim != 2:
        raise ValueError(
            f"weight must have shape (outputs, inputs), got {tuple(weight.shape)}. "
            "For a convolution, pass weight.flatten(1)."
        )
    batch = open_batch(weight, name="weight")
    batch.request(rank, None, None, generator)
    if rank > min(weight.shape):
        raise ValueError(f"rank is {rank}, but weight has {weight.shape[1]} columns. Lower it.")
    _ = batch.rows.norms  # Names the weight if it holds NaN.
    result = form.factors(SkeletonRequest(Dense(weight), None, rank, method, generator))
    return result.B.to(result_dtype(weight.dtype)), result.A.to(result_dtype(weight.dtype))
