"""The one training loop: Adam, a short warm-up of the rate, a linear decay, and clipping.

Transformers' ``Trainer`` would do, but it cannot halve a batch that does not fit, and it changes
global state such as the seeds. Dropout is off, which runs this short do not need.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .batches import BACKWARD_TOKENS, collate, group_by_length
from .examples import Example, ModelInputs
from .gradient_hooks import differentiable
from .losses import compute_losses, scored_count
from .memory import BatchLimit, keeping_checkpoints
from .view import ModelView, evaluating

SummedLosses = Callable[[ModelView, ModelInputs], Tensor]
_WARM_UP_SHARE = 0.1


class Training:
    """A step's rows go through the model in as many parts as memory needs, for the same gradient.

    ``rows`` is the most in a part. ``losses`` gives each row's loss, summed over its labels.
    """

    def __init__(self, tokenizer: Any, rows: int, losses: SummedLosses | None = None) -> None:
        self.tokenizer = tokenizer
        self.rows = rows
        self.limit = BatchLimit()
        self._losses = losses or partial(compute_losses, loss=None, summed=True)

    def parts(self, view: ModelView, examples: list[Example]) -> Iterator[list[int]]:
        if view.can_batch:
            rows = self.rows
        else:
            rows = 1
        for positions in group_by_length(examples, rows, view.can_pad, BACKWARD_TOKENS):
            yield from self.limit.split(positions)

    @torch.no_grad()
    def losses(self, view: ModelView, examples: list[Example]) -> Tensor:
        """(n,), on the host."""

        def each() -> Tensor:
            found = torch.empty(len(examples))
            for part in self.parts(view, examples):
                found[part] = self._of_part(view, examples, part).float().cpu()
            return found

        with evaluating(view.model):
            return self.limit.retrying(each)

    def run(
        self,
        view: ModelView,
        steps: Sequence[list[Example]],
        rate: float,
        after_step: Callable[[], Any] = lambda: None,
    ) -> list[float]:
        """Trains what requires a gradient, and returns each step's mean loss for a label."""
        parameters = [parameter for parameter in view.model.parameters() if parameter.requires_grad]
        optimizer = torch.optim.Adam(
            parameters, rate, fused=all(p.is_cpu for p in parameters) or None
        )
        curve = []

        def accumulate(examples: list[Example]) -> float:
            optimizer.zero_grad()
            labels = sum(scored_count(view, example) for example in examples) or 1
            total = 0.0
            for part in self.parts(view, examples):
                loss = self._of_part(view, examples, part).sum() / labels
                loss.backward(inputs=parameters)
                total += float(loss.detach())
            return total

        with differentiable(), evaluating(view.model), keeping_checkpoints(view.model):
            for step, examples in enumerate(steps):
                curve.append(self.limit.retrying(partial(accumulate, examples)))
                rising = (step + 1) / (_WARM_UP_SHARE * len(steps))
                # The rate falls to zero, or the last batch's noise would lead the result.
                falling = (len(steps) - step) / ((1 - _WARM_UP_SHARE) * len(steps))
                optimizer.param_groups[0]["lr"] = rate * min(rising, falling, 1.0)
                if nn.utils.clip_grad_norm_(parameters, 1.0).isfinite():
                    optimizer.step()
                after_step()
        optimizer.zero_grad()
        return curve

    def _of_part(self, view: ModelView, examples: list[Example], part: list[int]) -> Tensor:
        return self._losses(view, collate([examples[row] for row in part], view, self.tokenizer))
