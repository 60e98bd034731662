"""Fit the regression and the cuts on a sample of distinct rows, and then score any row."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._numerics.precision import squared_norms
from ..._numerics.products import multiply
from ..._numerics.ridge import KernelRidge
from ..._selection.geometry import k_means, nearest
from .cut import NEARBY_WORTH, WORTH, Cut
from .features import KernelFeatures
from .targets import LEAST_SUPPORT, Answers, ClassAnswers, Vectors

_RIDGES = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
_DECOYS = 8192
_TUNING_COLUMNS = 96
# One kind of decoy takes the answer of the nearest of this many rows, as from the same topic.
# It counts only if a row's own answer usually beats it.
_NEAREST_OF = 4
_NEARBY_WINS = 0.75
# A class is known if at least this share of its rows is predicted to be in it.
_KNOWN = 0.35
# A row is isolated if the others explain less of it than this share of what is typical.
_ISOLATED = 0.4
# An answer may be a placeholder if this many distinct inputs share it.
_SHARED = 10
_MOST_SHARED = 64
# Unless most answers have at most this many, they repeat by nature, as small numbers do.
_RARE = 3
# The second round fits without the first round's suspects.
_ROUNDS = 2
_LEAST_ROWS = 100
_MOST_SPLITS = 4
# The squared distance between two parts' centres, over that of a row from its own centre.
_APART = 0.6


class Judge:
    """Holds, for the sample, ``confidences``, ``predicted`` and whether each row ``is_known``."""

    def __init__(
        self,
        points: Tensor,
        sample: Tensor,
        answers: Answers,
        is_long: Tensor | None,
        generator: torch.Generator,
    ) -> None:
        """``is_long`` tells, for each row of the sample, an answer of more than a few words."""
        self.answers = answers
        self.generator = generator
        self.keys = answers.keys[sample]
        self.features, features = KernelFeatures.of(points, generator)
        ridge = KernelRidge.of_features(features)
        targets = answers.targets(sample)
        self.mean = targets.mean(0)
        self.strength = ridge.best(self._narrowed(targets - self.mean), _RIDGES)[1]
        leverages = ridge.leverages(self.strength)
        # One less the variance of a Gaussian process, given the other rows.
        support = (squared_norms(features) - self.strength * leverages / (1 - leverages)).cpu()
        del features
        self.centres = points.mean(0, keepdim=True)
        if answers.differs_by_task:
            self.centres = task_centres(points, generator)
        tasks = self._tasks(points)
        members = [(tasks == task).nonzero()[:, 0] for task in range(len(self.centres))]
        self.least_support = _ISOLATED * float(support.median())
        self.placeholders = torch.arange(0)
        self.unknown = torch.arange(0)
        fitted = targets
        is_placeholder = torch.zeros(len(sample), dtype=torch.bool)
        is_trusted = ~is_placeholder
        for turn in range(_ROUNDS):
            self.predicted = ridge.left_out(fitted - self.mean, self.strength) + self.mean
            usual = [rows[~is_placeholder[rows]] for rows in members]
            self.means = torch.stack([fitted[rows].sum(0) / max(len(rows), 1) for rows in usual])
            scores = self._agreement(self.predicted, targets, points, tasks).cpu()
            if isinstance(answers, ClassAnswers) and not turn:
                self.unknown = _unknown_classes(self.keys, scores, answers)
            self.is_known = (support >= self.least_support) & ~torch.isin(self.keys, self.unknown)
            self.cuts = [
                self._cut(rows[self.is_known[rows]], is_trusted, scores, targets, points, tasks)
                for rows in usual
            ]
            if isinstance(answers, Vectors) and not turn:
                self.placeholders = self._placeholders(ridge, points, targets, tasks, is_long)
                is_placeholder = torch.isin(self.keys, self.placeholders)
            self.confidences = self._confidences(scores, tasks, self.is_known, self.keys)
            if turn < _ROUNDS - 1:
                # A suspect's prediction takes its answer's place, so that it misleads no other row.
                is_trusted = self.confidences >= 0.5
                fitted = torch.where(
                    is_trusted[:, None].to(targets.device), targets, self.predicted
                )
        self.is_known &= torch.tensor([cut.is_predictable for cut in self.cuts])[tasks]
        self.weights = ridge.weights(fitted - self.mean, self.strength)

    def score(self, points: Tensor, targets: Tensor, keys: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Of rows outside the sample: the confidences, the predictions, and which are known."""
        features = self.features(points)
        tasks = self._tasks(points)
        predicted = multiply(features[None], self.weights[None])[0] + self.mean
        is_known = (squared_norms(features).cpu() >= self.least_support) & ~torch.isin(
            keys, self.unknown
        )
        scores = self._agreement(predicted, targets, points, tasks).cpu()
        is_predictable = torch.tensor([cut.is_predictable for cut in self.cuts])[tasks]
        return (
            self._confidences(scores, tasks, is_known, keys),
            predicted,
            is_known & is_predictable,
        )

    def _narrowed(self, targets: Tensor) -> Tensor:
        """A few random combinations of the targets choose the ridge as well as all of them."""
        if targets.shape[1] <= _TUNING_COLUMNS:
            return targets
        mixture = torch.randn(targets.shape[1], _TUNING_COLUMNS, generator=self.generator)
        return targets @ mixture.to(targets.device)

    def _tasks(self, points: Tensor) -> Tensor:
        return nearest(points, self.centres)[1][:, 0].cpu()

    def _agreement(
        self, predicted: Tensor, targets: Tensor, points: Tensor, tasks: Tensor
    ) -> Tensor:
        return self.answers.agreement(
            predicted, targets, points - self.centres[tasks], self.means[tasks]
        )

    def _cut(
        self,
        rows: Tensor,
        is_trusted: Tensor,
        scores: Tensor,
        targets: Tensor,
        points: Tensor,
        tasks: Tensor,
    ) -> Cut:
        """Each kind of decoy stands for a kind of fault. The one that finds most decides."""
        everyone = is_trusted.nonzero()[:, 0]
        peers = rows[is_trusted[rows]]
        if not len(peers):
            return Cut(0.0, 1.0, False)
        cuts = []
        kinds = [(peers, 1)]
        if self.answers.differs_by_task:
            kinds.append((peers, _NEAREST_OF))
            if len(self.centres) > 1:
                kinds.append((everyone, 1))
        for donors, choices in kinds:
            own = self._some(rows, 1)[0]
            others = self._some(donors, choices)
            gaps = torch.stack([squared_norms(points[own] - points[each]) for each in others])
            other = others.gather(0, gaps.argmin(0, keepdim=True).cpu())[0]
            differs = self.keys[own] != self.keys[other]
            own = own[differs]
            other = other[differs]
            decoys = self._agreement(
                self.predicted[own], targets[other], points[own], tasks[own]
            ).cpu()
            wins = scores[own] > decoys
            if choices == 1 or float(wins.float().mean()) > _NEARBY_WINS:
                cuts.append(
                    Cut.of(scores[rows], decoys, wins, WORTH if choices == 1 else NEARBY_WORTH)
                )
        if isinstance(self.answers, ClassAnswers):
            # The likeliest other class has the opposite margin. It stands for confused classes.
            own = scores[rows]
            mirrored = Cut.of(own, -own[own > 0], own > 0, NEARBY_WORTH)
            found_by_mirror = (own < mirrored.value).sum()
            found_by_decoys = (own < cuts[0].value).sum()
            if found_by_mirror > 2 * found_by_decoys:
                cuts.append(mirrored)
        value = max((cut.value for cut in cuts if cut.is_predictable), default=0.0)
        if cuts[0].is_predictable:
            return replace(cuts[0], value=value)
        return cuts[0]

    def _some(self, rows: Tensor, times: int) -> Tensor:
        return rows[torch.randint(len(rows), (times, _DECOYS), generator=self.generator)]

    def _confidences(self, scores: Tensor, tasks: Tensor, is_known: Tensor, keys: Tensor) -> Tensor:
        found = torch.empty_like(scores)
        for task, cut in enumerate(self.cuts):
            found[tasks == task] = cut.confidences(scores[tasks == task])
        found = torch.where(is_known, found, found.clamp_min(0.5))
        return torch.where(torch.isin(keys, self.placeholders), found / 4, found)

    def _placeholders(
        self,
        ridge: KernelRidge,
        points: Tensor,
        targets: Tensor,
        tasks: Tensor,
        is_long: Tensor | None,
    ) -> Tensor:
        """Answers that many inputs share, in a task whose other answers follow from their inputs.

        A short one, such as "yes", passes if the inputs tell where it occurs. A long one passes
        only if it is about its inputs, or is what nearly all such inputs get.
        """
        assert isinstance(self.answers, Vectors)
        shared, places, counts = self.keys.unique(return_inverse=True, return_counts=True)
        is_rare = (counts <= _RARE)[places]
        is_open = torch.tensor(
            [
                cut.is_predictable and float(is_rare[tasks == task].float().mean()) > 0.5
                for task, cut in enumerate(self.cuts)
            ]
        )[tasks]
        shared = shared[counts.topk(min(_MOST_SHARED, int((counts >= _SHARED).sum()))).indices]
        if not len(shared):
            return shared
        holds = self.keys[:, None] == shared
        marks = holds.float().to(points.device)
        expected = (ridge.left_out(marks - marks.mean(0), self.strength) + marks.mean(0)).cpu()
        relation = self.answers.relation(
            targets, points - self.centres[tasks], self.means[tasks]
        ).cpu()
        found = []
        for key, rows, shares in zip(shared, holds.T, expected.T, strict=True):
            peers = shares[~rows & (tasks == tasks[rows].mode().values)]
            is_told = float((peers < shares[rows].median()).float().mean()) > 0.8
            if is_long is not None and is_long[rows].any():
                is_told = float(shares[rows].median()) > 0.7
            is_related = float(relation[rows].median()) > float(relation[is_rare].median()) / 2 > 0
            if is_open[rows].float().mean() > 0.5 and not (is_told or is_related):
                found.append(key)
        return torch.tensor(found, dtype=torch.int64)


def _unknown_classes(keys: Tensor, margins: Tensor, answers: ClassAnswers) -> Tensor:
    """Those that are too rare, or too like another, for a disagreement to mean a wrong label."""
    counts = keys.bincount(minlength=len(answers.columns))
    right = keys[margins > 0].bincount(minlength=len(counts))
    is_known = (counts >= LEAST_SUPPORT) & (right >= _KNOWN * counts) & (answers.columns >= 0)
    return (~is_known).nonzero()[:, 0]


def task_centres(points: Tensor, generator: torch.Generator, splits: int = _MOST_SPLITS) -> Tensor:
    """(tasks, d), by halving for as long as the halves lie apart."""
    if splits and len(points) >= 2 * _LEAST_ROWS:
        order = torch.randperm(len(points), generator=generator)[:2048].to(points.device)
        centres = k_means(points[order], 2)
        gaps, sides = (each[:, 0] for each in nearest(points, centres))
        is_apart = (
            len(centres) == 2 and squared_norms(centres[0] - centres[1]) > _APART * gaps.mean()
        )
        if is_apart and _LEAST_ROWS <= int(sides.sum()) <= len(points) - _LEAST_ROWS:
            halves = (points[sides == side] for side in (0, 1))
            return torch.cat([task_centres(half, generator, splits - 1) for half in halves])
    return points.mean(0, keepdim=True)
