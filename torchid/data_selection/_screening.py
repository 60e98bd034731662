"""What selection asks of the audit: which rows to pass over, and which share a prompt."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._data.corpus import Corpus
from .._data.keys import prompt_keys
from .._messages import note, warn
from .._modeling.hub import ModelUnavailable
from .._selection.strategies.precedence import Precedence
from ._audit.auditor import Auditor
from ._audit.decisions import Decisions
from ._audit.result import Audit
from ._audit.scoring import LEAST_ROWS
from ._select import SelectionOptions
from ._subset import Subset

_LIKELY_WRONG = 0.5


@dataclass(frozen=True, kw_only=True)
class Screening:
    wanted: Any  # "auto", True, False, or an `Audit` of all rows.
    auditor: Auditor
    labels: Any
    decisions: Decisions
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
        found = self._found(corpus, embeddings)
        if found is None:
            return None
        return self.decisions.added_to(found)

    def suspects_in(self, found: Audit | None) -> Tensor:
        """With nobody to look, a flagged label goes only if it is likelier wrong than right."""
        if found is None:
            return torch.arange(0)
        if isinstance(self.wanted, Audit):
            return torch.cat(
                [found.flagged, torch.tensor(self.wanted.dropped or [], dtype=torch.int64)]
            )
        if all(label is None for label in found.likely):
            return found.flagged
        return found.flagged[found.probabilities[found.flagged] >= _LIKELY_WRONG]

    @property
    def corrections(self) -> dict[int, Any]:
        return {**getattr(self.wanted, "corrections", {}), **self.decisions.corrections}

    def _found(self, corpus: Corpus, embeddings: Any) -> Audit | None:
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


def precedence_in(corpus: Corpus, found: Audit | None, suspects: Tensor) -> Precedence | None:
    """Of the usable rows."""
    if found is None and not corpus.has_answers:
        return None
    scores = torch.ones(corpus.total)
    is_flagged = torch.zeros(corpus.total, dtype=torch.bool)
    if found is not None:
        scores = found.scores
        is_flagged[suspects] = True
    if corpus.has_answers:
        prompts = prompt_keys(corpus.records)
    else:
        prompts = None
    usable = torch.from_numpy(corpus.positions())
    if is_flagged[usable].all():
        raise ValueError(
            "Every row's answer is empty or seems wrong. Check them with torchid audit."
        )
    return Precedence(scores[usable], is_flagged[usable], prompts)


def say_what_was_left_out(
    subset: Subset, suspects: Tensor, size: int | None, wanted: SelectionOptions
) -> None:
    taken = suspects[torch.isin(suspects, subset.indices)]
    left_out = len(suspects) - len(taken)
    if left_out:
        note(
            f"Left out {left_out:,} row(s) whose label or answer seems wrong. torchid audit lists "
            "them, and audit=False keeps them."
        )
    if size is not None and len(subset) < size and wanted.rtol is None and wanted.budget is None:
        note(f"Only {len(subset):,} rows are left to choose, and not {size:,}.")
    assert isinstance(wanted.initial, Tensor)
    needed = int((~torch.isin(taken, subset.indices[: len(wanted.initial)])).sum())
    if needed:
        warn(
            f"{needed:,} flagged row(s) are in the subset, each as the only row of its class. "
            "Check them with torchid audit."
        )
