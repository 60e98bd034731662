"""Score every row, wherever it lives. Copies are judged once, so that none vouches for another."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._numerics.precision import full_precision
from ..._selection.geometry import nearest
from ..._selection.pool import Pool
from .judge import Judge
from .targets import Answers, ClassAnswers, Numbers, Vectors

LEAST_ROWS = 30
_SAMPLE = 16_384
_CHUNK = 8192
_EXPLAINED = 10_000
_NEIGHBOURS = 2


@dataclass
class Scores:
    """For every row of every process."""

    values: Tensor
    is_known: Tensor
    is_placeholder: Tensor
    likely: Tensor  # A class's number, or a number; NaN where there is neither.
    neighbours: Tensor  # (n, 2)
    is_predictable: bool = False

    @classmethod
    def unjudged(cls, count: int) -> "Scores":
        none = torch.zeros(count, dtype=torch.bool)
        likely = torch.full((count,), torch.nan).double()
        return cls(
            torch.full((count,), 0.5),
            none,
            none.clone(),
            likely,
            torch.full((count, _NEIGHBOURS), -1),
        )


def score_rows(
    pool: Pool,
    input_keys: Tensor,
    given: Tensor | Pool,
    answer_keys: Tensor,
    usable: Tensor,
    is_long: Tensor | None = None,
    share: float | None = None,
) -> Scores:
    """``given`` holds numbers of classes, or numbers, or embeddings. Only ``usable`` rows count."""
    count = pool.rows.count
    device = pool.rows.device
    scores = Scores.unjudged(count)
    pairs = (input_keys * 0x2545F4914F6CDD1D + answer_keys).numpy()
    firsts, twins = np.unique(pairs[usable], return_index=True, return_inverse=True)[1:]
    distinct = usable[firsts]
    if len(distinct) < LEAST_ROWS or len(answer_keys[usable].unique()) < 2:
        return scores
    sample = pool.sample(distinct.sort().values, _SAMPLE)
    answers: Answers
    if isinstance(given, Pool):
        answers = Vectors(given, answer_keys, device, given.rows.width == pool.rows.width)
    else:
        if given.is_floating_point():
            answers = Numbers(given, device)
        else:
            answers = ClassAnswers(given, sample, device)
    with full_precision(device):
        points = pool.points(sample)
        judge = Judge(
            points, sample, answers, None if is_long is None else is_long[sample], pool.generator
        )
        found = [scores.values, scores.likely, scores.is_known]
        if len(sample) < len(distinct):
            found = list(map(pool.gathered, _score_own_rows(pool, judge)))
        in_sample = judge.confidences, _likely(answers, judge.predicted), judge.is_known
        for target, values, own in zip(
            (scores.values, scores.likely, scores.is_known), found, in_sample, strict=True
        ):
            target[usable] = pool.agreed(values.index_put((sample,), own))[distinct[twins]]
        scores.is_placeholder[usable] = torch.isin(answers.keys[usable], judge.placeholders)
        scores.is_predictable = any(cut.is_predictable for cut in judge.cuts)
        worst = scores.values.argsort(stable=True)
        if share is None:
            flagged = int((scores.values < 0.5).sum())
        else:
            flagged = round(share * count)
        if len(worst := worst[: min(flagged, _EXPLAINED)]):
            trusted = ~torch.isin(sample, worst) & (judge.confidences >= 0.5)
            trusted = pool.agreed(trusted.nonzero()[:, 0])
            scores.neighbours[worst] = _disagreeing(
                pool, worst, sample[trusted], points[trusted], answers.keys
            )
    return scores


def _score_own_rows(pool: Pool, judge: Judge) -> list[Tensor]:
    answers = judge.answers
    keys = pool.own(judge.answers.keys)
    parts = [(torch.empty(0), torch.empty(0).double(), torch.empty(0).bool())]
    for start in range(0, len(keys), _CHUNK):
        span = slice(start, min(start + _CHUNK, len(keys)))
        targets = answers.own_targets(span, pool.offset)
        values, predicted, is_known = judge.score(pool.stretch(span), targets, keys[span])
        parts.append((values, _likely(answers, predicted), is_known))
    return [torch.cat(each) for each in zip(*parts, strict=True)]


def _likely(answers: Answers, predicted: Tensor) -> Tensor:
    if isinstance(answers, ClassAnswers):
        return answers.kept[predicted.argmax(1).cpu()].double()
    if isinstance(answers, Numbers):
        return answers.restored(predicted[:, 0])
    return torch.full((len(predicted),), torch.nan).double()


def _disagreeing(pool: Pool, rows: Tensor, others: Tensor, points: Tensor, keys: Tensor) -> Tensor:
    found = torch.full((len(rows), _NEIGHBOURS), -1)
    if len(others) >= _NEIGHBOURS:
        near = others[nearest(pool.points(rows), points, min(16, len(others)))[1].cpu()]
        agrees = keys[near] == keys[rows, None]
        order = agrees.int().argsort(dim=1, stable=True)[:, :_NEIGHBOURS]
        found = near.masked_fill(agrees, -1).gather(1, order)
    return found
