"""What `initialize` or `extract` did to each layer."""

import math
import statistics
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .._plots import MOST_LABELS, axes_or_new, size_for_bars
from ._layers.hosts import pattern_keys


@dataclass(frozen=True, eq=False)
class LayerReport:
    """What `initialize` or `extract` did to one layer.

    Attributes:
        name: The layer's name in the base model.
        rank: The rank that trains.
        error: The source matrix's relative Frobenius error on its skeleton. After
            `extract`, it is the share of the layer's difference that the adapter misses.
        indices: (rank,), the skeleton rows, which are output units.
        columns: (rank,), in the modes ``columns`` and ``cur``, the skeleton columns.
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
        if self.error is None:
            return None
        return max(1 - self.error**2, 0.0)


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What `initialize` or `extract` did, or `verify` found. `summary` has it in a few lines.

    Attributes:
        mode: The mode that was used.
        source: The matrix whose skeleton was taken.
        layers: A `LayerReport` for each layer that has the adapter.
        divergence_before: From `extract` with data, on held-out rows: the base's mean KL from the
            reference, for each answer token or prediction. Where the outputs are no logits, it is
            their relative squared error. With added tokens, the base has the carried weights.
        divergence_after: The same, with the adapter.
        agreement_before: The share of those predictions in which the base's first choice is the
            reference's. It is None where the outputs are no logits.
        agreement_after: The same, with the adapter.
        carried: The bytes of each further tensor that the adapter holds, whole or in part.
        left_out: The tensors and settings that differ from the reference's, and are not held.
        notes: What `extract` warned of.
        rows: How many rows the divergence was measured on.
        tokens: How many tokens or predictions those have.
        servers: From `extract`, a sentence on which programs load the adapter.
        seed: From `initialize`, the seed that its generator started from.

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
    # Plain defaults, which a report that an earlier release pickled also finds.
    divergence_before: float | None = None
    divergence_after: float | None = None
    agreement_before: float | None = None
    agreement_after: float | None = None
    carried: Mapping[str, int] | None = None
    left_out: Sequence[str] = ()
    notes: Sequence[str] = ()
    rows: int | None = None
    tokens: int | None = None
    servers: str | None = None
    seed: int | None = None
    _held_out: Sequence[Any] = ()

    def __getstate__(self) -> dict[str, Any]:
        """The user's rows stay out of a pickle."""
        return {name: value for name, value in vars(self).items() if name != "_held_out"}

    def summary(self) -> str:
        """How many layers were filled, at which ranks, and how well."""
        done = [layer for layer in self.layers if not layer.skipped]
        ranks = sorted({layer.rank for layer in done})
        lines = [self._heading()]
        if done:
            if len(ranks) == 1:
                span = f"rank {ranks[0]}"
            else:
                span = f"ranks {ranks[0]} to {ranks[-1]}"
            median = statistics.median(layer.captured or 0.0 for layer in done)
            lines.append(f"{len(done):,} layers at {span}; the median layer captures {median:.1%}.")
        reasons = Counter(layer.skipped for layer in self.layers if layer.skipped)
        lines += [f"{count:,} skipped: {reason}." for reason, count in reasons.most_common(3)]
        lines += self._closeness()
        if self.servers:
            lines.append(self.servers)
        return "\n".join(lines)

    def _heading(self) -> str:
        heading = f"mode={self.mode}, source={self.source}"
        if self.seed is not None:
            heading += f", seed={self.seed}"
        return heading

    def _closeness(self) -> list[str]:
        if self.divergence_after is None:
            return []
        if self.agreement_after is None:
            measure = "Relative squared error"
        else:
            measure = "Divergence (KL)"
        extent = "held-out rows"
        if self.rows is not None:
            extent = f"{self.tokens:,} predictions in {self.rows:,} rows"
        lines = [
            f"{measure} from the reference, on {extent}: {self.divergence_before:.3g} "
            f"before, {self.divergence_after:.3g} after."
        ]
        if self.agreement_after is not None:
            lines.append(
                f"Agreement with its first choice: {self.agreement_before:.1%} before, "
                f"{self.agreement_after:.1%} after."
            )
        return lines

    @property
    def rank_pattern(self) -> dict[str, int]:
        """Every layer's rank, as ``peft.LoraConfig(rank_pattern=...)`` takes it."""
        keys = pattern_keys([layer.name for layer in self.layers])
        return {keys[layer.name]: layer.rank for layer in self.layers}

    def plot(self, axes: Any = None) -> Any:
        """Draw each layer's rank, and the share that it captures. Returns the Matplotlib axes."""
        axes = axes_or_new(axes, size_for_bars(len(self.layers)))
        places = range(len(self.layers))
        colours = ["0.85" if layer.skipped else "lightsteelblue" for layer in self.layers]
        axes.barh(places, [layer.rank for layer in self.layers], color=colours)
        step = math.ceil(len(places) / MOST_LABELS)
        names = [
            f"{layer.name} (skipped)" if layer.skipped else layer.name for layer in self.layers
        ]
        axes.set_yticks(places[::step], names[::step], fontsize="x-small", parse_math=False)
        axes.set(xlabel="rank (bars)", ylim=(len(places) - 0.5, -0.5))
        shares = axes.twiny()
        captured = [math.nan if x.captured is None else x.captured for x in self.layers]
        shares.plot(captured, places, "o", markersize=3, color="black", clip_on=False)
        shares.set(xlabel=f"share of the {self.source} captured (dots)", xlim=(0, 1))
        return axes

    def __repr__(self) -> str:
        if not self.layers:
            return self.summary()
        width = max([len("layer"), *(len(layer.name) for layer in self.layers)])
        header = f"{'layer':<{width}}  rank  error   captured"
        lines = [self._heading(), header]
        for layer in self.layers:
            outcome = f"skipped: {layer.skipped}"
            if not layer.skipped:
                outcome = f"{layer.error:.4f}  {layer.captured:8.1%}"
            lines.append(f"{layer.name:<{width}}  {layer.rank:>4}  {outcome}")
        return "\n".join(lines + self._closeness())
