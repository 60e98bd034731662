"""Embed what an audit needs of a pool, and turn the scores of exchanges into those of rows."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..._data.corpus import Examples, UsableRows
from ..._data.labels import Labels
from ..._data.records.shared_text import texts_of
from ..._embeddings import defaults
from ..._embeddings.embedder import Options
from ..._embeddings.store.store import AUDIT_FOLDER
from ..._messages import note
from ..._modeling.source import ModelSource
from ..._selection.pool import Pool, keys_of, open_pool
from ..._storage.checksums import key_of
from ..._storage.distributed import Group
from ..._storage.spill import scratch
from .embeddings import audit_labels, verdict
from .result import Audit
from .scoring import LEAST_ROWS, Scores, score_rows
from .sides import Exchanges, as_tensor

# The weight of the answer before, beside what the user has said since.
_CONTEXT = 0.5
_CHUNK = 16_384


@dataclass(frozen=True)
class Auditor:
    """Its audits count the usable rows alone."""

    source: ModelSource
    options: Options
    skeleton: defaults.SkeletonSize
    share: float | None
    seed: int
    group: Group
    shares_cache: bool = True  # Whether the rows' features may go in the cache itself.

    def of_labels(self, rows: UsableRows, labels: Any, embeddings: Any = None) -> Audit:
        """``embeddings`` are of this process's rows, if they are at hand."""
        found = Labels.of(labels)
        if rows.count < LEAST_ROWS:
            return verdict(Scores.unjudged(rows.count), found, self.share)
        if embeddings is None:
            assert isinstance(rows, Examples)
            _, stored = defaults.resumed(self.options)
            is_own = self.shares_cache and (stored or {}).get("kind", "features") == "features"
            records = rows.records
            if self.group is not None:
                records = records.part(self.group.rank(), self.group.size())
            embeddings = self._embedded(rows, records, None if is_own else "rows")
        pool = self._pool(embeddings)
        if isinstance(rows, Examples) and rows.kind == "text":
            # Equal texts in different batches get embeddings that differ by rounding.
            keys = text_keys(rows)
        else:
            keys = keys_of(pool)
        return audit_labels(pool, keys, found, self.share)

    def of_answers(self, examples: Examples, prompts: Any = None) -> Audit:
        """``prompts`` are ready embeddings, one for each row."""
        found = Exchanges.of(examples, self.group)
        count, usable = len(found.rows), (~found.is_empty).nonzero()[:, 0]
        if prompts is not None and count != examples.count:
            raise ValueError(
                "embeddings= needs one answer in each row. Leave it out, or split the chats."
            )
        scores = Scores.unjudged(count)
        if len(usable) >= LEAST_ROWS:
            sides = {side.name: side.examples() for side in (found.prompts, found.answers)}
            answers = self._embedded(sides["answers"], sides["answers"].records, "answers")
            if prompts is None:
                prompts = self._embedded(sides["prompts"], sides["prompts"].records, "prompts")
                prompts = _with_context(prompts, answers, found.turns[found.own])
            keys = [as_tensor(side.keys) for side in (found.prompts, found.answers)]
            keys[0] += torch.where(found.turns > 0, keys[1].roll(1), 0)
            scores = score_rows(
                self._pool(prompts),
                keys[0],
                self._pool(answers),
                keys[1],
                usable,
                found.is_long,
                self.share,
            )
        scores.values[found.is_empty] = 0
        return _by_row(scores, found, examples.count, self.share)

    def _embedded(self, examples: Examples, records: Any, name: str | None) -> Any:
        """Into a store of that name within the cache, or with None into the cache itself."""
        options, source = self.options, self.source
        if name is not None and options.output is not None:
            options = replace(options, output=Path(options.output, AUDIT_FOLDER, name))
        if options.progress:
            note(f"Auditing: embedding the {name or 'rows'}.")
        embedder = defaults.for_features(source, options, examples, self.skeleton, self.group)
        with warnings.catch_warnings():
            # The opening of a long prompt or answer tells enough.
            warnings.filterwarnings("ignore" if name else "default", ".*truncated")
            return embedder.embed(records, None, self.seed).rows

    def _pool(self, rows: Any) -> Pool:
        return open_pool(rows, "embeddings", torch.Generator().manual_seed(self.seed), self.group)


def text_keys(examples: Examples) -> Tensor:
    keys = [key_of("\0".join(texts_of(r)) or row) for row, r in enumerate(examples.records)]
    return torch.tensor(keys)


def _with_context(prompts: Any, answers: Any, turns: Tensor) -> Any:
    """A later turn, such as "shorter, please", means little without the answer before it."""
    if not turns.any():
        return prompts
    joined = scratch(*prompts.shape)
    for rows in torch.arange(len(turns)).split(_CHUNK):
        before = answers[(rows - 1).clamp_min(0)] * (_CONTEXT * (turns[rows, None] > 0))
        joined[rows] = torch.nn.functional.normalize(prompts[rows] + before)
    return joined


def _by_row(scores: Scores, found: Exchanges, count: int, share: float | None) -> Audit:
    """A row has the score of its worst exchange."""
    order = scores.values.argsort(stable=True)
    places = torch.full((count,), len(order)).scatter_reduce_(
        0, found.rows[order], torch.arange(len(order)), "amin"
    )
    answered = (places < len(order)).nonzero()[:, 0]
    worst, rows = order[places[answered]], Scores.unjudged(count)
    rows.is_predictable = scores.is_predictable
    for name in ("values", "is_known", "is_placeholder"):
        getattr(rows, name)[answered] = getattr(scores, name)[worst]
    near = scores.neighbours[worst]
    rows.neighbours[answered] = found.rows[near].masked_fill(near < 0, -1)
    result = verdict(rows, None, share)
    exchanges = order[places[result.flagged].clamp_max(len(order) - 1)]
    facts = zip(
        result.reasons, *(x[exchanges].tolist() for x in (found.is_empty, found.turns)), strict=True
    )
    reasons = [
        f"Answer {turn + 1} of the chat: " * (turn > 0)
        + ("The answer is empty." if is_empty else reason)
        for reason, is_empty, turn in facts
    ]
    return replace(result, reasons=reasons)
