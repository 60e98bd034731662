"""Embed what an audit needs of a corpus, and turn the scores of exchanges into those of rows."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..._data.corpus import Corpus
from ..._data.keys import text_keys
from ..._data.labels import Labels
from ..._embeddings.feature_embedder import FeatureEmbedder
from ..._embeddings.store.store import AUDIT_FOLDER
from ..._messages import note
from ..._modeling.hub import ModelUnavailable
from ..._selection.pool import Pool, keys_of, open_pool
from ..._storage.distributed import Group
from ..._storage.spill import scratch
from .embeddings import audit_labels, verdict
from .result import Audit
from .scoring import LEAST_ROWS, Scores, score_rows
from .sides import Sides

# The weight of the answer before, beside what the user has said since.
_CONTEXT = 0.5
_CHUNK = 16_384


@dataclass(frozen=True, kw_only=True)
class Auditor:
    """Its audits count all rows of a corpus, the unusable ones too."""

    embedder: FeatureEmbedder | None  # None where no encoder can read the rows.
    seed: int
    group: Group
    share: float | None = None
    shares_cache: bool = True  # Whether the rows' features may go in the cache itself.

    def of_labels(self, corpus: Corpus, labels: list[Any], embeddings: Any = None) -> Audit:
        """``embeddings`` are of this process's rows, if they are at hand."""
        parsed = Labels.of(labels)
        if corpus.count < LEAST_ROWS:
            unjudged = verdict(Scores.unjudged(corpus.count), parsed, self.share)
            return _among_all_rows(unjudged, corpus)
        if embeddings is None:
            embeddings = self._embed_rows(corpus)
        pool = self._pool(embeddings)
        # Equal texts in different batches get embeddings that differ by rounding.
        if corpus.kind == "text":
            keys = text_keys(corpus.records)
        else:
            keys = keys_of(pool)
        return _among_all_rows(audit_labels(pool, keys, parsed, self.share), corpus)

    def of_answers(self, corpus: Corpus, prompts: Any = None) -> Audit:
        """``prompts`` are ready embeddings, one for each row."""
        sides = Sides.of(corpus, self.group)
        if prompts is not None and len(sides.rows) != corpus.count:
            raise ValueError(
                "embeddings= needs one answer in each row. Leave it out, or split the chats."
            )
        scores = Scores.unjudged(len(sides.rows))
        if int((~sides.is_empty).sum()) >= LEAST_ROWS:
            scores = self._score(sides, prompts)
        scores.found.values[sides.is_empty] = 0
        scores.found.chances[sides.is_empty] = 1
        return _among_all_rows(_by_row(scores, sides, corpus.count, self.share), corpus)

    def _score(self, sides: Sides, prompts: Any) -> Scores:
        answers = self._embed_apart(sides.answers.as_corpus(), "answers")
        if prompts is None:
            prompts = self._embed_apart(sides.prompts.as_corpus(), "prompts")
            prompts = _with_context(prompts, answers, sides.turns[sides.own])
        answer_keys = sides.answers.keys()
        earlier_answers = torch.where(sides.turns > 0, answer_keys.roll(1), 0)
        return score_rows(
            pool=self._pool(prompts),
            input_keys=sides.prompts.keys() + earlier_answers,
            given=self._pool(answers),
            answer_keys=answer_keys,
            usable=(~sides.is_empty).nonzero()[:, 0],
            lengths=sides.lengths,
            share=self.share,
        )

    def _embed_rows(self, corpus: Corpus) -> Any:
        embedder = self._encoder()
        stored = embedder.options.stored()
        holds_others = stored is not None and stored.settings.get("kind") != "features"
        own = corpus.shared_among(self.group)
        if holds_others or not self.shares_cache:
            return self._embed_apart(own, "rows")
        if embedder.options.progress:
            note("Auditing: embedding the rows.")
        return embedder.embed(own).rows

    def _embed_apart(self, corpus: Corpus, name: str) -> Any:
        """Into a store of that name within the cache."""
        embedder = self._encoder().within(AUDIT_FOLDER, name)
        if embedder.options.progress:
            note(f"Auditing: embedding the {name}.")
        return embedder.embed(corpus).rows

    def _encoder(self) -> FeatureEmbedder:
        if self.embedder is None:
            raise ModelUnavailable("by default", "no encoder reads another model's inputs.")
        return self.embedder

    def _pool(self, rows: Any) -> Pool:
        return open_pool(rows, "embeddings", torch.Generator().manual_seed(self.seed), self.group)


def _with_context(prompts: Any, answers: Any, turns: Tensor) -> Any:
    """A later turn, such as "shorter, please", means little without the answer before it."""
    if not turns.any():
        return prompts
    joined = scratch(*prompts.shape)
    for rows in torch.arange(len(turns)).split(_CHUNK):
        weights = torch.where(turns[rows, None] > 0, _CONTEXT, 0.0)
        before = answers[(rows - 1).clamp_min(0)]
        joined[rows] = torch.nn.functional.normalize(prompts[rows] + before * weights)
    return joined


def _by_row(scores: Scores, sides: Sides, count: int, share: float | None) -> Audit:
    """A row has the score of its worst exchange."""
    order = scores.found.values.argsort(stable=True)
    # For each row, the first place in that order that one of its exchanges has.
    places = torch.full((count,), len(order))
    places.scatter_reduce_(0, sides.rows[order], torch.arange(len(order)), "amin")
    answered = (places < len(order)).nonzero()[:, 0]
    worst = order[places[answered]]
    rows = Scores.unjudged(count)
    rows.is_predictable = scores.is_predictable
    rows.found.put(answered, scores.found.at(worst))
    rows.found.is_excused[sides.rows[scores.found.is_excused]] = True
    near = scores.neighbours[worst]
    rows.neighbours[answered] = sides.rows[near].masked_fill(near < 0, -1)
    result = verdict(rows, None, share)
    exchanges = order[places[result.flagged].clamp_max(len(order) - 1)].tolist()
    reasons = []
    for reason, exchange in zip(result.reasons, exchanges, strict=True):
        if sides.is_empty[exchange]:
            reason = "The answer is empty."
        if sides.turns[exchange] > 0:
            reason = f"Answer {int(sides.turns[exchange]) + 1} of the chat: {reason}"
        reasons.append(reason)
    return replace(result, reasons=reasons)


def _among_all_rows(found: Audit, corpus: Corpus) -> Audit:
    if not corpus.left_out:
        return found
    positions = torch.from_numpy(corpus.positions())
    skipped = torch.tensor(sorted(corpus.left_out))
    return replace(
        found,
        scores=torch.full((corpus.total,), 0.5).index_put_((positions,), found.scores),
        probabilities=torch.zeros(corpus.total).index_put_((positions,), found.probabilities),
        doubtful=positions[list(found.doubtful)].tolist(),
        flagged=positions[found.flagged],
        neighbours=positions[found.neighbours].masked_fill(found.neighbours < 0, -1),
        unknown=torch.cat([positions[found.unknown], skipped]).sort().values,
    )
