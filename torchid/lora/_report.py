"""What `initialize` did to each layer."""

from dataclasses import dataclass

from torch import Tensor

from ._ranks import pattern_keys


@dataclass(frozen=True, eq=False)
class LayerReport:
    """One layer. A skipped one keeps PEFT's initialisation, and ``skipped`` says why.

    Attributes:
        error: The source matrix's relative Frobenius error on its skeleton rows.
        indices: The skeleton rows, that is, output units; on the CPU.
        columns: In ``cur`` mode, the skeleton columns.
    """

    name: str
    rank: int
    error: float | None = None
    indices: Tensor | None = None
    columns: Tensor | None = None
    skipped: str | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """Prints as a table."""

    mode: str
    source: str
    layers: list[LayerReport]

    @property
    def rank_pattern(self) -> dict[str, int]:
        """Every layer's rank, as ``peft.LoraConfig(rank_pattern=...)`` takes it."""
        keys = pattern_keys([layer.name for layer in self.layers])
        return {keys[layer.name]: layer.rank for layer in self.layers}

    def __repr__(self) -> str:
        width = max(len("layer"), *(len(layer.name) for layer in self.layers))
        lines = [f"mode={self.mode}, source={self.source}", f"{'layer':<{width}}  rank  error"]
        for layer in self.layers:
            outcome = f"skipped: {layer.skipped}" if layer.skipped else f"{layer.error:.4f}"
            lines.append(f"{layer.name:<{width}}  {layer.rank:>4}  {outcome}")
        return "\n".join(lines)
