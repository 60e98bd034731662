"""The tensors that define one layer's update, and the skeleton that they start from."""

from dataclasses import dataclass

from torch import Tensor

# All that defines a layer's update: s B A; with "U", s B U A; or s B A − B₀ A₀.
Parts = dict[str, Tensor]
REMOVED_B, REMOVED_A = "torchid_removed_B", "torchid_removed_A"
BIAS = "bias"  # Of B, which shares its scale.
Shape = tuple[int, int]  # Outputs and inputs.


@dataclass(frozen=True)
class Factors:
    B: Tensor  # (outputs, r); in cur mode, C
    A: Tensor  # (r, inputs); in cur mode, R
    rows: Tensor | None
    columns: Tensor | None
    error: float  # of the source matrix
