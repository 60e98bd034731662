"""Score every row, wherever it lives. Copies are judged once, so that none vouches for another."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._numerics.precision import full_precision
from ..._selection.geometry import nearest
from ..._selection.pool import Pool
from .answer_judge import AnswerJudge
from .label_judge import LabelJudge
from .regression import Findings, Judge
from .targets import Answers, ClassAnswers, Lengths, Numbers, Vectors

LEAST_ROWS = 30
_SAMPLE = 16_384
_CHUNK = 8192
_EXPLAINED = 10_000
_NEIGHBOURS = 2


@dataclass
class Scores:
    """For every row of every process."""

    found: Findings
    neighbours: Tensor  # (n, 2)
    is_predictable: bool = False

    @classmethod
    def unjudged(cls, count: int) -> "Scores":
        return cls(Findings.unjudged(count), torch.full((count, _NEIGHBOURS), -1))


def score_rows(
    pool: Pool,
    input_keys: Tensor,
    given: Tensor | Pool,
    answer_keys: Tensor,
    usable: Tensor,
    lengths: Lengths | None = None,
    share: float | None = None,
) -> Scores:
    """``given`` holds numbers of classes, or numbers, or embeddings. Only ``usable`` rows count.

    ``lengths`` are those of answers in text.
    """
    count = pool.rows.count
    device = pool.rows.device
    scores = Scores.unjudged(count)
    pairs = input_keys * 0x2545F4914F6CDD1D + answer_keys
    firsts, twins = np.unique(pairs[usable].numpy(), return_index=True, return_inverse=True)[1:]
    distinct = usable[firsts]
    if len(distinct) < LEAST_ROWS or len(answer_keys[usable].unique()) < 2:
        return scores
    sample = pool.sample(distinct.sort().values, _SAMPLE)
    answers: Answers
    judge: Judge
    with full_precision(device):
        points = pool.points(sample)
        if isinstance(given, Pool):
            answers = Vectors(given, answer_keys, device, given.rows.width == pool.rows.width)
            judge = AnswerJudge(
                points, input_keys[sample], sample, answers, lengths, pool.generator
            )
        elif given.is_floating_point():
            answers = Numbers(given, device)
            judge = AnswerJudge(points, input_keys[sample], sample, answers, None, pool.generator)
        else:
            answers = ClassAnswers(given, sample, device)
            judge = LabelJudge(points, input_keys[sample], sample, answers, pool.generator)
        found = Findings.unjudged(count)
        if len(sample) < len(distinct):
            found = _of_every_row(pool, judge, answers)
        found.put(sample, judge.of_sample)
        scores.found.put(usable, Findings(*map(pool.agreed, found)).at(distinct[twins]))
        scores.is_predictable = judge.is_predictable
        values = scores.found.values
        if share is None:
            flagged = int((values < 0.5).sum())
        else:
            flagged = round(share * count)
        worst = values.argsort(stable=True)[: min(flagged, _EXPLAINED)]
        if len(worst):
            trusted = ~torch.isin(sample, worst) & (judge.of_sample.values >= 0.5)
            trusted = pool.agreed(trusted.nonzero()[:, 0])
            scores.neighbours[worst] = _disagreeing(
                pool, worst, sample[trusted], points[trusted], answers.keys
            )
    return scores


def _of_every_row(pool: Pool, judge: Judge, answers: Answers) -> Findings:
    """Each process judges its own."""
    held = pool.rows.held
    own = Findings.unjudged(held)
    for start in range(0, held, _CHUNK):
        span = slice(start, min(start + _CHUNK, held))
        places = torch.arange(span.start, span.stop)
        targets = answers.own_targets(span, pool.offset)
        own.put(places, judge.of_others(pool.stretch(span), targets, places + pool.offset))
    return Findings(*map(pool.gathered, own))


def _disagreeing(pool: Pool, rows: Tensor, others: Tensor, points: Tensor, keys: Tensor) -> Tensor:
    found = torch.full((len(rows), _NEIGHBOURS), -1)
    if len(others) >= _NEIGHBOURS:
        near = others[nearest(pool.points(rows), points, min(16, len(others)))[1].cpu()]
        agrees = keys[near] == keys[rows, None]
        order = agrees.int().argsort(dim=1, stable=True)[:, :_NEIGHBOURS]
        found = near.masked_fill(agrees, -1).gather(1, order)
    return found
