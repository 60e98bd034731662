"""Judge numbers and answers, against decoys: rows that are given another row's answer."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._numerics.precision import squared_norms
from ..._selection.geometry import k_means, nearest
from .cut import NEARBY_WORTH, WORTH, Cut
from .features import draws_of
from .regression import Findings, Regression
from .shared_answers import SharedAnswer, suspected_answers
from .targets import Lengths, Numbers, Vectors

_DECOYS = 8192
# One kind of decoy takes the answer of the nearest of this many rows, as from the same topic.
# It counts only if a row's own answer usually beats it.
_NEAREST_OF = 4
_NEARBY_WINS = 0.75
_ISOLATED = 0.4
# An answer may be a placeholder if this many distinct inputs share it.
_SHARED = 10
_MOST_SHARED = 64
# Unless most answers have at most this many, they repeat by nature, as small numbers do.
_RARE = 3
# The second round fits without the first round's suspects.
_ROUNDS = 2
_LEAST_ROWS = 100
_ENOUGH_CHARACTERS = 40
# In halvings of that, or of the usual length if it is less.
_SHORT = 1.0
_MOST_SHORTNESS = 3.0
_LEAST_SHORT = 4
_SHORT_WINS = 0.7
_MOST_SPLITS = 4
# The squared distance between two parts' centres, over that of a row from its own centre.
_APART = 0.8


class AnswerJudge:
    def __init__(
        self,
        points: Tensor,
        keys: Tensor,
        sample: Tensor,
        answers: Numbers | Vectors,
        lengths: Lengths | None,
        generator: torch.Generator,
    ) -> None:
        """``lengths`` are those of every row's answer, if it is a text."""
        self.answers = answers
        self.generator = generator
        self.keys = answers.keys[sample]
        self.lengths = lengths
        self.sample = sample
        targets = answers.targets(sample)
        self.regression = Regression(points, keys, targets, generator, _ISOLATED)
        self.is_known = self.regression.is_supported
        self.centres = points.mean(0, keepdim=True)
        if isinstance(answers, Vectors):
            self.centres = task_centres(points[draws_of(keys).argsort().to(points.device)])
        tasks = self._tasks(points)
        members = [(tasks == task).nonzero()[:, 0] for task in range(len(self.centres))]
        self.placeholders = torch.arange(0)
        self.suspected: list[SharedAnswer] = []
        self.allowance = 0.0
        fitted = targets
        is_trusted = torch.ones(len(sample), dtype=torch.bool)
        for turn in range(_ROUNDS):
            self.predicted = self.regression.left_out(fitted)
            usual = [rows[~torch.isin(self.keys[rows], self.placeholders)] for rows in members]
            self.means = torch.stack([fitted[rows].sum(0) / max(len(rows), 1) for rows in usual])
            self.allowance = self._allowance_for_shortness(targets, points, tasks)
            scores = self._scores(self.predicted, targets, points, tasks, sample)
            self.cuts = [
                self._cut(rows[self.is_known[rows]], is_trusted, scores, targets, points, tasks)
                for rows in usual
            ]
            if isinstance(answers, Vectors) and turn == 0:
                self.placeholders = self._placeholders(points, targets, tasks)
            found = self._findings(scores, self.predicted, tasks, self.is_known, sample)
            is_trusted = found.values >= 0.5
            if turn < _ROUNDS - 1:
                # A suspect's prediction takes its answer's place, so that it misleads no other row.
                fitted = torch.where(
                    is_trusted[:, None].to(targets.device), targets, self.predicted
                )
        self.regression.fit(fitted)
        self.is_predictable = any(cut.is_predictable for cut in self.cuts)
        self.mean = targets.mean(0)
        if lengths is not None:
            self.suspected = suspected_answers(points, targets - self.mean, ~is_trusted)
        self.of_sample = self._with_excuses(found, points, targets, in_sample=True)

    def of_others(self, points: Tensor, targets: Tensor, rows: Tensor) -> Findings:
        tasks = self._tasks(points)
        predicted, is_supported = self.regression.predict(points)
        scores = self._scores(predicted, targets, points, tasks, rows)
        found = self._findings(scores, predicted, tasks, is_supported, rows)
        return self._with_excuses(found, points, targets, in_sample=False)

    def _findings(
        self, scores: Tensor, predicted: Tensor, tasks: Tensor, is_supported: Tensor, rows: Tensor
    ) -> Findings:
        found = Findings.unjudged(len(scores))
        for task, cut in enumerate(self.cuts):
            is_own = tasks == task
            found.values[is_own] = cut.confidences(scores[is_own])
            found.chances[is_own] = cut.chances(scores[is_own])
            found.is_known[is_own] = is_supported[is_own] & cut.is_predictable
        is_placeholder = torch.isin(self.answers.keys[rows], self.placeholders)
        values = torch.where(is_supported, found.values, found.values.clamp_min(0.5))
        found = found._replace(
            values=torch.where(is_placeholder, values / 4, values),
            chances=torch.where(is_placeholder, 1 - values / 4, found.chances),
            is_placeholder=is_placeholder,
        )
        if isinstance(self.answers, Numbers):
            return found._replace(likely=self.answers.restored(predicted[:, 0]))
        return found

    def _with_excuses(
        self, found: Findings, points: Tensor, targets: Tensor, in_sample: bool
    ) -> Findings:
        is_excused = torch.zeros(len(points), dtype=torch.bool)
        for answer in self.suspected:
            is_excused |= answer.excuses(points, targets - self.mean, in_sample)
        is_excused &= found.values < 0.5
        return found._replace(
            values=found.values.masked_fill(is_excused, 0.5),
            is_known=found.is_known & ~is_excused,
            is_excused=is_excused,
        )

    def _allowance_for_shortness(self, targets: Tensor, points: Tensor, tasks: Tensor) -> float:
        """An embedding says less of a short answer, so even right ones score low.

        That is made up for only if short answers fit their own prompts better than others.
        """
        if self.lengths is None:
            return 0.0
        shortness = self._shortness(self.sample)
        short = (shortness > _SHORT).nonzero()[:, 0]
        if len(short) < _LEAST_SHORT:
            return 0.0
        scores = self._agreement(self.predicted, targets, points, tasks)
        own = self._some(short, 1)[0]
        others = self._some(torch.arange(len(points)), 1)[0]
        decoys = self._agreement(
            self.predicted[others], targets[own], points[others], tasks[others]
        )
        if float((scores[own] > decoys).float().mean()) < _SHORT_WINS:
            return 0.0
        gap = scores[shortness == 0].median() - scores[short].median()
        return max(float(gap / shortness[short].median()), 0.0)

    def _shortness(self, rows: Tensor) -> Tensor:
        """How many times an answer's length must double to be enough; 0 if many share it."""
        assert self.lengths is not None
        characters = self.lengths.characters
        enough = min(float(characters[self.sample].median()), _ENOUGH_CHARACTERS)
        shortness = (enough / characters[rows].clamp_min(1)).log2().clamp(0, _MOST_SHORTNESS)
        keys, counts = self.keys.unique(return_counts=True)
        return shortness.masked_fill(torch.isin(self.answers.keys[rows], keys[counts > _RARE]), 0)

    def _scores(
        self, predicted: Tensor, targets: Tensor, points: Tensor, tasks: Tensor, rows: Tensor
    ) -> Tensor:
        """``rows`` are the positions of the answers."""
        scores = self._agreement(predicted, targets, points, tasks)
        if self.lengths is None:
            return scores
        return scores + self.allowance * self._shortness(rows)

    def _tasks(self, points: Tensor) -> Tensor:
        return nearest(points, self.centres)[1][:, 0].cpu()

    def _agreement(
        self, predicted: Tensor, targets: Tensor, points: Tensor, tasks: Tensor
    ) -> Tensor:
        return self.answers.agreement(
            predicted, targets, points - self.centres[tasks], self.means[tasks]
        ).cpu()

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
            return Cut.unpredictable()
        cuts = []
        kinds = [(peers, 1)]
        if isinstance(self.answers, Vectors):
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
            decoys = self._scores(
                self.predicted[own], targets[other], points[own], tasks[own], self.sample[other]
            )
            wins = scores[own] > decoys
            if choices == 1 or float(wins.float().mean()) > _NEARBY_WINS:
                cuts.append(
                    Cut.of(scores[rows], decoys, wins, WORTH if choices == 1 else NEARBY_WORTH)
                )
        value = max((cut.value for cut in cuts if cut.is_predictable), default=0.0)
        if cuts[0].is_predictable:
            return replace(cuts[0], value=value)
        return cuts[0]

    def _some(self, rows: Tensor, times: int) -> Tensor:
        return rows[torch.randint(len(rows), (times, _DECOYS), generator=self.generator)]

    def _placeholders(self, points: Tensor, targets: Tensor, tasks: Tensor) -> Tensor:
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
        expected = self.regression.left_out(marks).cpu()
        relation = self.answers.relation(
            targets, points - self.centres[tasks], self.means[tasks]
        ).cpu()
        found = []
        for key, rows, shares in zip(shared, holds.T, expected.T, strict=True):
            peers = shares[~rows & (tasks == tasks[rows].mode().values)]
            is_told = float((peers < shares[rows].median()).float().mean()) > 0.8
            if self.lengths is not None and self.lengths.is_long[self.sample[rows]].any():
                is_told = float(shares[rows].median()) > 0.7
            is_related = float(relation[rows].median()) > float(relation[is_rare].median()) / 2 > 0
            if is_open[rows].float().mean() > 0.5 and not (is_told or is_related):
                found.append(key)
        return torch.tensor(found, dtype=torch.int64)


def task_centres(points: Tensor, splits: int = _MOST_SPLITS) -> Tensor:
    """(tasks, d), by halving for as long as the halves lie apart. ``points`` are shuffled."""
    if splits and len(points) >= 2 * _LEAST_ROWS:
        centres = k_means(points[:2048], 2)
        gaps, sides = (each[:, 0] for each in nearest(points, centres))
        is_apart = (
            len(centres) == 2 and squared_norms(centres[0] - centres[1]) > _APART * gaps.mean()
        )
        if is_apart and _LEAST_ROWS <= int(sides.sum()) <= len(points) - _LEAST_ROWS:
            halves = (points[sides == side] for side in (0, 1))
            return torch.cat([task_centres(half, splits - 1) for half in halves])
    return points.mean(0, keepdim=True)
