"""What selection asks of the audit: which rows to pass over, and which share a prompt."""

from dataclasses import dataclass, replace
from typing import Any

import torch

from .._data.corpus import Examples, UsableRows
from .._messages import note, warn
from .._selection.strategies.precedence import Precedence
from ._audit.audit_examples import among_all_rows, labels_of
from ._audit.auditor import Auditor
from ._audit.result import Audit
from ._audit.scoring import LEAST_ROWS
from ._audit.sides import has_answers, prompt_keys
from ._subset import Subset


@dataclass(frozen=True)
class Screening:
    wanted: Any  # "auto", True, False, or an `Audit` of all rows.
    auditor: Auditor
    labels: Any
    rows_are_features: bool  # Whether the embeddings that selection uses can judge labels too.

    def check(self, rows: UsableRows) -> None:
        if isinstance(self.wanted, Audit):
            if len(self.wanted.scores) != rows.total:
                raise ValueError(
                    f"audit is of {len(self.wanted.scores):,} rows, and data has {rows.total:,}. "
                    "Audit this data."
                )
        elif self.wanted not in ("auto", True, False, None):
            raise ValueError(f"audit must be 'auto', True, False or an Audit, got {self.wanted!r}.")
        elif self.wanted is True and not is_answered(rows) and labels_of(rows, self.labels) is None:
            raise ValueError("audit=True needs answers or labels. Name them, or pass audit='auto'.")

    def run(self, rows: UsableRows, embeddings: Any) -> tuple[Audit | None, Precedence | None]:
        """The audit counts all rows, and the precedence the usable ones."""
        found = self.wanted if isinstance(self.wanted, Audit) else None
        if found is None and self.wanted and (own := self._audit(rows, embeddings)) is not None:
            found = among_all_rows(own, rows)
        prompts = prompt_keys(rows) if isinstance(rows, Examples) and has_answers(rows) else None
        if found is None and prompts is None:
            return None, None
        scores, is_flagged = torch.ones(rows.total), torch.zeros(rows.total, dtype=torch.bool)
        if found is not None:
            scores, is_flagged[found.flagged] = found.scores, True
        usable = torch.from_numpy(rows.positions())
        return found, Precedence(scores[usable], is_flagged[usable], prompts)

    def _audit(self, rows: UsableRows, embeddings: Any) -> Audit | None:
        answered = is_answered(rows)
        labels = None if answered else labels_of(rows, self.labels)
        if not answered and (labels is None or rows.count < LEAST_ROWS):
            return None
        if not answered and self.rows_are_features:
            return self.auditor.of_labels(rows, labels, embeddings)
        assert isinstance(rows, Examples)
        if not self.rows_are_features and rows.count >= LEAST_ROWS:
            try:
                if "model inputs" in rows.shapes or rows.kind == "vector":
                    raise ValueError("The default encoder cannot read another model's inputs.")
                _ = self.auditor.source.loaded
            except ValueError as error:
                if self.wanted is True:
                    raise
                warn(f"The rows were not audited. {error} Pass audit_examples' result as audit=.")
                return None
        return self.auditor.of_answers(rows) if answered else self.auditor.of_labels(rows, labels)


def is_answered(rows: UsableRows) -> bool:
    return isinstance(rows, Examples) and has_answers(rows)


def with_audit(subset: Subset, found: Audit | None, initial: Any) -> Subset:
    """Says how many flagged rows were left out, and how many had to be taken."""
    if found is None:
        return subset
    taken = found.flagged[torch.isin(found.flagged, subset.indices)]
    if left_out := len(found.flagged) - len(taken):
        note(
            f"Left out {left_out:,} row(s) whose label or answer seems wrong. torchid audit lists "
            "them, and audit=False keeps them."
        )
    if needed := int((~torch.isin(taken, initial)).sum()):
        warn(
            f"{needed:,} flagged row(s) are in the subset, to reach its size or to keep a row of "
            "each class. Check them with torchid audit, or lower the size."
        )
    return replace(subset, audit=found)
