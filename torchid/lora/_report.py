"""What `initialize` did to each layer."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ._ranks import pattern_keys

_MOST_LABELS = 80


@dataclass(frozen=True, eq=False)
class LayerReport:
    """What `initialize` did to one layer.

    Attributes:
        name: The layer's name in the base model.
        rank: The rank that trains.
        error: The source matrix's relative Frobenius error on its skeleton rows.
        indices: (rank,), the skeleton rows, which are output units.
        columns: (rank,), in ``cur`` mode the skeleton columns.
        skipped: Why the layer kept PEFT's initialisation, or None.

    Example:
        >>> import peft, torch
        >>> from torchid import lora
        >>> base = torch.nn.Sequential(torch.nn.Linear(16, 16))
        >>> model = peft.get_peft_model(base, peft.LoraConfig(r=4, target_modules=["0"]))
        >>> lora.initialize(model).layers[0].indices.shape
        torch.Size([4])
    """

    name: str
    rank: int
    error: float | None = None
    indices: Tensor | None = None
    columns: Tensor | None = None
    skipped: str | None = None

    @property
    def captured(self) -> float | None:
        """The share of the source matrix's squared norm that the skeleton spans."""
        return None if self.error is None else max(1 - self.error**2, 0.0)


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What `initialize` did. It prints as a table.

    Attributes:
        mode: The mode that was used.
        source: The matrix whose skeleton was taken.
        layers: A `LayerReport` for each layer that has the adapter.

    Example:
        >>> import peft, torch
        >>> from torchid import lora
        >>> base = torch.nn.Sequential(torch.nn.Linear(16, 16))
        >>> model = peft.get_peft_model(base, peft.LoraConfig(r=4, target_modules=["0"]))
        >>> lora.initialize(model).source
        'weight'
    """

    mode: str
    source: str
    layers: list[LayerReport]

    @property
    def rank_pattern(self) -> dict[str, int]:
        """Every layer's rank, as ``peft.LoraConfig(rank_pattern=...)`` takes it."""
        keys = pattern_keys([layer.name for layer in self.layers])
        return {keys[layer.name]: layer.rank for layer in self.layers}

    def plot(self, axes: Any = None) -> Any:
        """Draw each layer's rank, and the share that it captures. Returns the Matplotlib axes."""
        if axes is None:
            from matplotlib import pyplot

            height = 1.5 + 0.16 * min(len(self.layers), _MOST_LABELS)
            axes = pyplot.subplots(figsize=(8, height), layout="constrained")[1]
        places = range(len(self.layers))
        colours = ["0.85" if layer.skipped else "lightsteelblue" for layer in self.layers]
        axes.barh(places, [layer.rank for layer in self.layers], color=colours)
        step = math.ceil(len(places) / _MOST_LABELS)
        names = [layer.name + " (skipped)" * bool(layer.skipped) for layer in self.layers]
        axes.set_yticks(places[::step], names[::step], fontsize="x-small", parse_math=False)
        axes.set(xlabel="rank (bars)", ylim=(len(places) - 0.5, -0.5))
        shares = axes.twiny()
        captured = [math.nan if x.captured is None else x.captured for x in self.layers]
        shares.plot(captured, places, "o", markersize=3, color="black", clip_on=False)
        shares.set(xlabel=f"share of the {self.source} captured (dots)", xlim=(0, 1))
        return axes

    def __repr__(self) -> str:
        width = max([len("layer"), *(len(layer.name) for layer in self.layers)])
        header = f"{'layer':<{width}}  rank  error   captured"
        lines = [f"mode={self.mode}, source={self.source}", header]
        for layer in self.layers:
            outcome = f"skipped: {layer.skipped}"
            if not layer.skipped:
                outcome = f"{layer.error:.4f}  {layer.captured:8.1%}"
            lines.append(f"{layer.name:<{width}}  {layer.rank:>4}  {outcome}")
        return "\n".join(lines)
