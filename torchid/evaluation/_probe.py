"""Fit a linear classifier to the embeddings of an arm's rows. Its "rate" is the inverse penalty."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from .._modeling.gradient_hooks import differentiable
from ._rows import SplitRows
from ._runs import Arm, Order, Run

_ITERATIONS = 60


class Probe:
    """``embed`` gives the rows at some positions. ``first`` is the arm that sets the sizes."""

    rate_step = 10.0

    def __init__(
        self, embed: Callable[[Tensor], Tensor], rows: SplitRows, first: Arm, rate: float | None
    ) -> None:
        assert rows.labels is not None
        self.first_rate = rate or 100.0
        self.embed = embed
        self.rows = rows
        self.first = first
        self.labels = rows.labels.values
        if rows.labels.names is None:
            self.classes = None
        else:
            self.classes = len(rows.labels.names)
        if self.classes is None:
            self.measure = "test loss"
        else:
            self.measure = "accuracy"
        self.test_labels = torch.ones(len(rows.test))
        held = embed(rows.validation).float()
        # One scale for every arm, so that a penalty means the same for any embeddings.
        self.centre = held.mean(0)
        self.unit = float((held - held.mean(0)).norm(dim=1).mean()) or 1.0
        if self.classes is None:
            self.labels = ((self.labels - self.labels.mean()) / self.labels.std()).float()

    def key(self, order: Order) -> None:
        return None

    def estimate(self, arm: Arm) -> float:
        return 0.0

    def run(self, order: Order) -> Run:
        size = round(order.arm.multiple * len(self.first.rows(order.seed)))
        chosen = order.arm.rows(order.seed)[:size]
        weights = self._fit(self._points(chosen), self.labels[chosen], order.rate)
        errors = self._errors(weights, self.rows.test)[0]
        run = Run(order.arm.name, order.seed, order.rate, len(chosen))
        run = replace(run, test=float(errors.mean()), test_errors=errors.tolist())
        if order.bar is None:
            return run
        # Accuracies often tie, and the loss then decides.
        errors, losses = self._errors(weights, self.rows.validation)
        return replace(run, validation=float(errors.mean() + 1e-3 * losses.mean()))

    def errors_if_diverged(self) -> list[float]:
        return [100.0] * len(self.test_labels)

    def _points(self, positions: Tensor) -> Tensor:
        points = (self.embed(positions).float() - self.centre) / self.unit
        return functional.pad(points, (0, 1), value=1.0)

    def _losses(self, outputs: Tensor, labels: Tensor) -> Tensor:
        labels = labels.to(outputs.device)
        if self.classes is None:
            return (outputs[:, 0] - labels).square()
        return functional.cross_entropy(outputs, labels, reduction="none")

    def _errors(self, weights: Tensor, positions: Tensor) -> tuple[Tensor, Tensor]:
        outputs = self._points(positions) @ weights
        labels = self.labels[positions]
        losses = self._losses(outputs, labels).cpu()
        if self.classes is None:
            return losses, losses
        is_wrong = outputs.argmax(1).cpu() != labels
        return torch.where(is_wrong, 100.0, 0.0), losses

    def _fit(self, points: Tensor, labels: Tensor, rate: float) -> Tensor:
        with differentiable():
            weights = points.new_zeros(points.shape[1], self.classes or 1, requires_grad=True)
            optimizer = torch.optim.LBFGS(
                [weights], max_iter=_ITERATIONS, history_size=8, line_search_fn="strong_wolfe"
            )

            def objective() -> Tensor:
                optimizer.zero_grad()
                loss = self._losses(points @ weights, labels).sum() + weights.square().sum() / (
                    2 * rate
                )
                (loss := loss / len(points)).backward()
                return loss.detach()

            optimizer.step(objective)
        return weights.detach()
