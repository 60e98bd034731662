"""What selection asks of the audit: which rows to pass over, and which share a prompt."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._data.corpus import Corpus
from .._data.keys import prompt_keys
from .._messages import note, warn
from .._modeling.hub import ModelUnavailable
from .._selection.strategies.precedence import Precedence
from ._audit.auditor import Auditor
from ._audit.result import Audit
from ._audit.scoring import LEAST_ROWS
from ._subset import Subset


@dataclass(frozen=True, kw_only=True)
class Screening:
    wanted: Any  # "auto", True, False, or an `Audit` of all rows.
    auditor: Auditor
    labels: Any
    rows_are_features: bool  # Whether the embeddings that selection uses can judge labels too.

    def check(self, corpus: Corpus) -> None:
        if isinstance(self.wanted, Audit):
            if len(self.wanted.scores) != corpus.total:
                raise ValueError(
                    f"audit is of {len(self.wanted.scores):,} rows, and data has "
                    f"{corpus.total:,}. Audit this data."
                )
        elif self.wanted not in ("auto", True, False, None):
            raise ValueError(f"audit must be 'auto', True, False or an Audit, got {self.wanted!r}.")
        elif self.wanted is True and not corpus.has_answers and self._labels_of(corpus) is None:
            raise ValueError("audit=True needs answers or labels. Name them, or pass audit='auto'.")

    def audit(self, corpus: Corpus, embeddings: Any) -> Audit | None:
        """Its positions count all rows."""
        if isinstance(self.wanted, Audit):
            return self.wanted
        if not self.wanted:
            return None
        if self.rows_are_features:
            return self._audit(corpus, embeddings)
        try:
            return self._audit(corpus, None)
        except ModelUnavailable as error:
            if self.wanted is True:
                raise
            warn(f"The rows were not audited. {error} Pass audit_examples' result as audit=.")
            return None

    def _audit(self, corpus: Corpus, embeddings: Any) -> Audit | None:
        if corpus.has_answers:
            return self.auditor.of_answers(corpus)
        labels = self._labels_of(corpus)
        if labels is None or corpus.count < LEAST_ROWS:
            return None
        return self.auditor.of_labels(corpus, labels, embeddings)

    def _labels_of(self, corpus: Corpus) -> list[Any] | None:
        return corpus.labels(self.labels) or corpus.own_labels()


def precedence_in(corpus: Corpus, found: Audit | None) -> Precedence | None:
    """Of the usable rows."""
    if found is None and not corpus.has_answers:
        return None
    scores = torch.ones(corpus.total)
    is_flagged = torch.zeros(corpus.total, dtype=torch.bool)
    if found is not None:
        scores = found.scores
        is_flagged[found.flagged] = True
    if corpus.has_answers:
        prompts = prompt_keys(corpus.records)
    else:
        prompts = None
    usable = torch.from_numpy(corpus.positions())
    return Precedence(scores[usable], is_flagged[usable], prompts)


def with_audit(subset: Subset, found: Audit | None, initial: Tensor) -> Subset:
    """Says how many flagged rows were left out, and how many had to be taken."""
    if found is None:
        return subset
    taken = found.flagged[torch.isin(found.flagged, subset.indices)]
    left_out = len(found.flagged) - len(taken)
    if left_out:
        note(
            f"Left out {left_out:,} row(s) whose label or answer seems wrong. torchid audit lists "
            "them, and audit=False keeps them."
        )
    needed = int((~torch.isin(taken, initial)).sum())
    if needed:
        warn(
            f"{needed:,} flagged row(s) are in the subset, to reach its size or to keep a row of "
            "each class. Check them with torchid audit, or lower the size."
        )
    return replace(subset, audit=found)
