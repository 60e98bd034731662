"""Judge classes. Only those that can be told from the others are judged, or count as evidence."""

import torch
from torch import Tensor

from .label_noise import NoiseModel
from .regression import Findings, Regression
from .targets import LEAST_SUPPORT, ClassAnswers

# A class is told from the rest if its own rows rank this high in its predictions, beyond chance.
_LEAST_AUROC = 0.6
# Some class must be told by the larger margin. The others then need only the smaller.
_STANDARD_ERRORS = (1.0, 3.5)
# Classes that cannot be told, such as "unlabelled", leave the fit if they have this share of it.
_MISLEADING = 0.05
# Low, since a row that is merely unusual gets a weak prediction, and so is not flagged anyway.
_ISOLATED = 0.15
_LEAST_JUDGED = 0.2
# Two classes are one in effect if each is predicted to be the other this often, beside itself.
_CONFUSED = 0.7
_LEAST_CONFUSED = 30
# Log-odds over this scale make scores that are still distinct far from the cut.
_SCALE = 4.0


class LabelJudge:
    def __init__(
        self,
        points: Tensor,
        keys: Tensor,
        sample: Tensor,
        answers: ClassAnswers,
        generator: torch.Generator,
    ) -> None:
        self.answers = answers
        self.of_sample = Findings.unjudged(len(sample))
        given = answers.columns[answers.keys[sample]]
        targets = answers.targets(sample)
        self.regression = Regression(points, keys, targets, generator, _ISOLATED)
        predicted = self.regression.left_out(targets).cpu()
        self.is_told = _told_classes(predicted, given)
        is_in_told = (given >= 0) & self.is_told[given]
        told_share = float(is_in_told.float().mean())
        self.is_predictable = int(self.is_told.sum()) > 1 and told_share >= _LEAST_JUDGED
        if not self.is_predictable:
            return
        rows = is_in_told.nonzero()[:, 0]
        if told_share < 1 - _MISLEADING:
            targets = targets[rows]
            self.regression = Regression(points[rows], keys[rows], targets, generator, _ISOLATED)
            predicted = self.regression.left_out(targets).cpu()
            is_supported = self.regression.is_supported
        else:
            predicted = predicted[rows]
            is_supported = self.regression.is_supported[rows]
        self.regression.fit(targets)
        predicted, given = self._among_told(predicted, given[rows])
        self.are_confused = _confused_pairs(predicted, given)
        is_known = is_supported & ~self.are_confused[given, predicted.argmax(1)]
        predicted = self._without_twins(predicted, given)
        self.noise, odds = NoiseModel.fit(predicted, given, is_known)
        self.of_sample.put(rows, self._findings(odds, predicted, is_known))

    def of_others(self, points: Tensor, targets: Tensor, rows: Tensor) -> Findings:
        if not self.is_predictable:
            return Findings.unjudged(len(rows))
        predicted, is_supported = self.regression.predict(points)
        columns = self.answers.columns[self.answers.keys[rows]]
        is_known = is_supported & (columns >= 0) & self.is_told[columns]
        predicted, given = self._among_told(predicted.cpu(), columns)
        is_known &= ~self.are_confused[given, predicted.argmax(1)]
        predicted = self._without_twins(predicted, given)
        return self._findings(self.noise.log_odds(predicted, given), predicted, is_known)

    def _among_told(self, predicted: Tensor, given: Tensor) -> tuple[Tensor, Tensor]:
        places = (self.is_told.cumsum(0) - 1).clamp_min(0)
        return predicted[:, self.is_told], places[given]

    def _without_twins(self, predicted: Tensor, given: Tensor) -> Tensor:
        """What speaks for a class that the label's cannot be told from speaks for the label."""
        is_twin = self.are_confused[given]
        lent = (predicted * is_twin).sum(1, keepdim=True)
        return predicted.masked_fill(is_twin, 0).scatter_add(1, given[:, None], lent)

    def _findings(self, odds: Tensor, predicted: Tensor, is_known: Tensor) -> Findings:
        values = ((self.noise.cut - odds) / _SCALE).sigmoid()
        return Findings.unjudged(len(odds))._replace(
            values=torch.where(is_known, values, values.clamp_min(0.5)),
            chances=self.noise.chances(odds),
            likely=self.answers.kept[self.is_told][predicted.argmax(1)].double(),
            is_known=is_known,
        )


def _told_classes(predicted: Tensor, given: Tensor) -> Tensor:
    """By the AUROC of each class against the rest, which does not depend on how common it is."""
    count, classes = predicted.shape
    is_told = torch.zeros(classes, dtype=torch.bool)
    is_any_sure = False
    least, sure = _STANDARD_ERRORS
    for column in range(classes):
        is_own = given == column
        own = predicted[is_own, column]
        others = predicted[~is_own, column].sort().values
        if len(own) < LEAST_SUPPORT or not len(others):
            continue
        auroc = float(torch.searchsorted(others, own).float().mean()) / len(others)
        error = (count / (12 * len(own) * len(others))) ** 0.5
        is_told[column] = auroc > max(_LEAST_AUROC, 0.5 + least * error)
        is_any_sure = is_any_sure or auroc > max(_LEAST_AUROC, 0.5 + sure * error)
    return is_told & is_any_sure


def _confused_pairs(predicted: Tensor, given: Tensor) -> Tensor:
    classes = predicted.shape[1]
    counts = (given * classes + predicted.argmax(1)).bincount(minlength=classes**2)
    counts = counts.view(classes, classes)
    # A row's chance of the other's label is then about the same, whichever is predicted.
    crossed = counts * counts.T >= _CONFUSED**2 * counts.diag()[:, None] * counts.diag()
    are_many = counts + counts.T >= _LEAST_CONFUSED
    return (crossed & are_many).fill_diagonal_(False)
