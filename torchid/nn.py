"""Layers that keep a few of their input's rows, and learn which."""

from collections.abc import Callable

from torch import Tensor, nn

from ._ops.batch import Batch
from ._ops.drawing import draw_skeleton
from ._results import Draw
from ._selectors.base import check_count

__all__ = ["SkeletonPool"]


class SkeletonPool(nn.Module):
    """Keep ``rank`` rows that score highly and differ from each other, by `draw_skeleton`.

    It draws while training, and is greedy in evaluation. The kept rows are passed on exactly, and
    any loss on them trains the scorer.

    Args:
        rank: How many rows to keep.
        scorer: A network from (..., n, d) to log-odds (..., n) or (..., n, 1). It sees padding as
            zeros. Without one, only the residuals count.
        diversity: How much a row's residual counts. With 0 the layer is Gumbel top-k.
        temperature: Shapes the scorer's gradient, and never the draw.

    Example:
        >>> import torch, torchid
        >>> pool = torchid.nn.SkeletonPool(4, scorer=torch.nn.Linear(16, 1))
        >>> rows, draw = pool(torch.randn(2, 32, 16))
        >>> rows.shape, draw.indices.shape
        (torch.Size([2, 4, 16]), torch.Size([2, 4]))
    """

    def __init__(
        self,
        rank: int,
        scorer: Callable[[Tensor], Tensor] | None = None,
        diversity: float = 1.0,
        temperature: float = 1.0,
    ) -> None:
        super().__init__()
        check_count("rank", rank)
        self.rank = rank
        self.scorer = scorer
        self.diversity = diversity
        self.temperature = temperature

    def forward(self, X: Tensor, mask: Tensor | None = None) -> tuple[Tensor, Draw]:
        """From X (..., n, d) and a mask (..., n), the kept rows (..., rank, d) and their `Draw`."""
        scores = None
        if self.scorer is not None:
            scores = self.scorer(X if mask is None else Batch.of(X, -2, mask).X.reshape(X.shape))
            if scores.shape == (*X.shape[:-1], 1):
                scores = scores[..., 0]
        draw = draw_skeleton(
            X,
            self.rank,
            scores=scores,
            diversity=self.diversity,
            temperature=self.temperature,
            sample=self.training,
            mask=mask,
        )
        return draw.gather(X), draw

    def extra_repr(self) -> str:
        return f"rank={self.rank}, diversity={self.diversity}, temperature={self.temperature}"
