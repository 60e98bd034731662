"""The audit of ready embeddings, and the verdict that scores come to."""

from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ..._data.labels import Labels, as_labels
from ..._devices import on_host
from ..._messages import note
from ..._numerics.tracing import eager
from ..._ops.inputs import check_generator
from ..._selection.pool import Pool, keys_of, open_pool
from ..._storage.distributed import Group, check_same, fail_on_all_ranks, gather
from .result import Audit
from .scoring import LEAST_ROWS, Scores, score_rows

_PLACEHOLDER = "Many unrelated rows have this same answer."
_UNLIKE = "The answer is unlike the answers to similar prompts."


@eager
@torch.no_grad()
@on_host()
def audit(
    embeddings: Any,
    answers: Any,
    *,
    share: float | None = None,
    generator: torch.Generator | None = None,
    group: Group = None,
) -> Audit:
    """Find the rows whose label or answer disagrees with those of similar rows.

    Each row's answer is interpolated from the other rows', by kernel ridge regression on a
    skeleton. It cannot see a wrong fact or sum in an answer that is otherwise to the point.

    Args:
        embeddings: (n, d), of the inputs alone, in any form that `select` takes. A tensor is
            computed on where it is, and a file is streamed.
        answers: (n,) classes, as integers or text; (n,) numbers in floating point; or (n, e)
            embeddings of the answers. A row with a missing label is not judged.
        share: Flags this share of the rows. By default the share is estimated from the scores.
        generator: The source of randomness. By default the seed is fixed.
        group: A ``torch.distributed`` group. Each rank passes its own rows, and all get the audit
            of every rank's rows, in the ranks' order.

    Returns:
        An `Audit`, with ``probabilities`` (n,) and the ``flagged`` positions, the worst first.

    Raises:
        ValueError: If the two differ in length, or the embeddings hold NaN.

    Example:
        >>> import torch
        >>> from torchid import data_selection
        >>> classes = torch.arange(200) % 2
        >>> rows = torch.randn(200, 8) + 4 * classes[:, None]
        >>> classes[7] = 0
        >>> data_selection.audit(rows, classes).flagged
        tensor([7])
    """
    fail_on_all_ranks(group, lambda: check_generator(generator))
    fail_on_all_ranks(group, lambda: check_share(share))
    check_same(group, share=share)
    pool = open_pool(embeddings, "embeddings", generator, group)
    if _is_matrix(answers):
        given = open_pool(answers, "answers", generator, group)
        fail_on_all_ranks(group, lambda: _check_lengths(pool.rows.held, given.rows.held))
        everything = torch.arange(pool.rows.count)
        scores = score_rows(pool, keys_of(pool), given, keys_of(given), everything, share=share)
        return verdict(scores, None, share)
    own = fail_on_all_ranks(group, lambda: as_labels(answers, pool.rows.held))
    labels = [label for part in gather(group, own) for label in part]
    return audit_labels(pool, keys_of(pool), Labels.of(labels), share)


def check_share(share: Any) -> None:
    if share is not None and not (isinstance(share, Real) and 0 <= float(share) <= 1):
        raise ValueError(f"share must be from 0 to 1, such as 0.05, got {share!r}.")


def _check_lengths(rows: int, answers: int) -> None:
    if rows != answers:
        raise ValueError(f"answers has {answers} rows, and embeddings {rows}. Give one for each.")


def _is_matrix(answers: Any) -> bool:
    if isinstance(answers, list | tuple):
        first: Any = answers[0] if answers else None
        if hasattr(first, "tolist"):
            values = first.tolist()
        else:
            values = first
        return isinstance(values, list) and any(isinstance(each, float) for each in values)
    return (
        hasattr(answers, "__fspath__")
        or isinstance(answers, str)
        or len(getattr(answers, "shape", ())) == 2
    )


def audit_labels(pool: Pool, keys: Tensor, labels: Labels, share: float | None) -> Audit:
    own = labels.values.unique(return_inverse=True)[1]
    return verdict(
        score_rows(pool, keys, labels.values, own, labels.usable, share=share), labels, share
    )


def verdict(scores: Scores, labels: Labels | None, share: float | None) -> Audit:
    found = scores.found
    values = found.values
    order = values.argsort(stable=True)
    if share is None:
        count = int((values < 0.5).sum())
    else:
        count = round(share * len(values))
    flagged = order[:count]
    if labels is None:
        what = "answers"
    else:
        what = "labels"
    likely: list[Any] = [None] * count
    reasons = [_PLACEHOLDER if each else _UNLIKE for each in found.is_placeholder[flagged].tolist()]
    if labels is not None:
        likely = [None if n != n else _named(n, labels) for n in found.likely[flagged].tolist()]
        reasons = [f"Similar rows have the label {_shown(label)}." for label in likely]
        if labels.names is not None:
            for place in (found.likely[flagged] == labels.values[flagged]).nonzero()[:, 0].tolist():
                reasons[place] = "Similar rows only just agree with its label."
    is_unknown = ~found.is_known & (values >= 0.5)
    unknown = is_unknown.nonzero()[:, 0]
    # Nothing speaks for or against such a row, so it has the others' rate.
    usual = float(found.chances[~is_unknown].mean().nan_to_num())
    probabilities = found.chances.masked_fill(is_unknown, usual)
    doubtful = [row for row in found.is_excused.nonzero()[:, 0].tolist() if row not in flagged]
    notes = []
    if not scores.is_predictable:
        if len(values) < 4 * LEAST_ROWS:
            cause = f"There are under {LEAST_ROWS} distinct rows, or their"
        else:
            cause = "The"
        notes.append(
            f"{cause} {what} cannot be predicted from similar rows, so none can be called wrong. "
            "They may be a mere grouping, such as a source, or need reasoning that embeddings lack."
        )
    elif len(unknown):
        notes.append(
            f"{len(unknown):,} row(s) were kept without being judged: too few rows are like them, "
            f"or their {what} are missing or cannot be predicted."
        )
    if doubtful:
        notes.append(
            f"Kept {len(doubtful):,} row(s) that share an answer, such as a refusal, with prompts "
            "of their own kind. The review sheet lists them."
        )
    for message in notes:
        note(message)
    if share is None:
        cut = 0.5
    else:
        cut = float(values[order[min(count, len(order) - 1)]])
    return Audit(
        scores=values,
        flagged=flagged,
        cut=cut,
        reasons=reasons,
        likely=likely,
        neighbours=scores.neighbours[flagged],
        unknown=unknown,
        notes=notes,
        probabilities=probabilities,
        doubtful=doubtful,
    )


def _named(number: float, labels: Labels) -> Any:
    if labels.names is None:
        return number
    return labels.names[int(number)]


def _shown(label: Any) -> str:
    if isinstance(label, frozenset):
        return ", ".join(sorted(map(repr, label)))
    if isinstance(label, float):
        return f"{label:.4g}"
    return repr(label)
