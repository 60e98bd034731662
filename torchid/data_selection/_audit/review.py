"""A file in which a person can check each flagged row."""

from collections.abc import Iterator
from typing import Any

from ..._data.corpus import Corpus
from ..._data.outputs import OutputFile, Outputs
from ..._storage.files import PathLike
from .._influence import Influence
from .decisions import DECISION, PREFIX
from .result import Audit

_COLUMNS = ["index", "score", "probability", "reason", DECISION]
_KEPT = "Kept: prompts of its kind share this answer, and no similar one is answered otherwise."


def write_flagged(
    data: Any, found: Audit | Influence, output: PathLike, *, escape_formulas: bool = True
) -> None:
    """Write each flagged row, the worst first, with the reason and the rows that disagree with it.

    The columns are the row's ``index``, ``score``, ``probability`` and ``reason``, the ``likely``
    label if there are labels, an empty ``decision``, and each column of the data as ``row_NAME``.
    Then come the two nearest rows with another answer, as ``near1_index``, ``near1_NAME`` and so
    on. The rows that were kept in doubt come last.

    For an `Influence`, each row that was found is listed once, with the ``query`` that it has the
    highest ``score`` for.

    Write ``keep``, ``drop`` or another label as a row's decision, and pass the file as
    ``reviewed=`` to `audit_examples` or `select_examples`.

    Args:
        data: What `audit_examples` or `influence_examples` was given.
        found: What it returned.
        output: The file to write. Its extension sets the format, such as .csv or .jsonl.
        escape_formulas: Whether a CSV cell that a spreadsheet would run gets an apostrophe.

    Raises:
        ValueError: If ``output`` is an input or may hold notes, or ``found`` is of other data.

    Example:
        >>> from torchid import data_selection
        >>> rows = [{"prompt": "Hello", "completion": "Hi"}, {"prompt": "Why?", "completion": ""}]
        >>> found = data_selection.audit_examples(None, rows, progress=False)
        >>> data_selection.write_flagged(rows, found, "review.csv")
        >>> print(open("review.csv").read().strip())
        index,score,probability,reason,decision,row_prompt,row_completion
        1,0.0,1.0,The answer is empty.,,Why?,
    """
    corpus = Corpus.open(data)
    file = Outputs(corpus.inputs).review("output", output)
    if isinstance(found, Influence):
        _write_influential(corpus, found, file, escape_formulas)
        return
    if corpus.total != len(found.scores):
        raise ValueError(
            f"The audit is of {len(found.scores):,} rows. Pass the data it was made of."
        )
    flagged = [*found.flagged.tolist(), *found.doubtful]
    scores = found.scores[flagged].tolist()
    chances = found.probabilities[flagged].tolist()
    reasons = [*found.reasons, *(_KEPT for _ in found.doubtful)]
    neighbours: list[list[int]] = [*found.neighbours.tolist(), *([] for _ in found.doubtful)]
    row_at = corpus.fetch({*flagged, *found.neighbours.unique().tolist()} - {-1})
    has_labels = any(label is not None for label in found.likely)

    def columns_of(row: int, prefix: str) -> dict[str, Any]:
        return {f"{prefix}{name}": value for name, value in row_at(row).items()}

    def lines() -> Iterator[dict[str, Any]]:
        for place, row in enumerate(flagged):
            line = {
                "index": row,
                "score": round(scores[place], 4),
                "probability": round(chances[place], 3),
                "reason": reasons[place],
            }
            if has_labels:
                label = found.likely[place]
                if isinstance(label, frozenset):
                    line["likely"] = sorted(label)
                else:
                    line["likely"] = label
            line[DECISION] = ""
            line |= columns_of(row, PREFIX)
            others = [other for other in neighbours[place] if other >= 0]
            for number, other in enumerate(others, 1):
                line[f"near{number}_index"] = other
                line |= columns_of(other, f"near{number}_")
            yield line

    file.write_rows(lines, len(flagged), _COLUMNS, escape_formulas)


def _write_influential(
    corpus: Corpus, found: Influence, file: OutputFile, escape_formulas: bool
) -> None:
    if int(found.indices.max()) >= corpus.total:
        raise ValueError("These rows were found in longer data. Pass the data that was searched.")
    best: dict[int, dict[str, Any]] = {}
    for place in found.scores.flatten().argsort(descending=True, stable=True).tolist():
        query, rank = divmod(place, found.scores.shape[1])
        row = int(found.indices[query, rank])
        score = round(float(found.scores[query, rank]), 4)
        best.setdefault(row, {"index": row, "query": query, "score": score, DECISION: ""})
    row_at = corpus.fetch(best)

    def lines() -> Iterator[dict[str, Any]]:
        for row, line in best.items():
            yield line | {f"{PREFIX}{name}": value for name, value in row_at(row).items()}

    file.write_rows(lines, len(best), ["index"], escape_formulas)
