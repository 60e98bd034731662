"""From a model and data to an audit, in one call."""

from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import nn

from ..._data import columns
from ..._data.corpus import Examples, UsableRows
from ..._data.labels import as_labels
from ..._data.matrices import open_matrix
from ..._data.records.shapes import Names
from ..._devices import on_host
from ..._embeddings.defaults import check_skeleton
from ..._embeddings.embedder import Options
from ..._embeddings.given import GivenColumn
from ..._messages import note
from ..._modeling.source import ModelSource
from ..._ops.inputs import check_generator
from ..._storage.distributed import Group
from ..._storage.files import PathLike
from ..._storage.manifest import holds_matrix
from .._inputs import examples_in, rows_beside
from .auditor import Auditor
from .embeddings import check_share
from .result import Audit
from .sides import has_answers

_GROUPING = (
    "The rows have answers, so those were audited, and their labels taken for a grouping. "
    "To audit the labels, name the text with column= (--column)."
)


@torch.no_grad()
@on_host()
def audit_examples(
    model: nn.Module | PathLike | None,
    data: Any,
    *,
    column: str | None = None,
    completion: str | None = None,
    labels: Any = None,
    embeddings: Any = None,
    share: float | None = None,
    tokenizer: Any = None,
    generator: torch.Generator | None = None,
    skeleton: int | Literal["auto", "all"] | None = "auto",
    output: PathLike | None = None,
    repair: bool = False,
    batch_size: int | None = None,
    max_length: int | None = None,
    progress: bool = True,
    device: str = "auto",
    dtype: str | None = None,
    trust_remote_code: bool = False,
    group: Group = None,
) -> Audit:
    """Find the rows whose label or answer seems wrong.

    It finds wrong classes and numbers, answers to another question, empty answers, and refusals
    or placeholders that unrelated prompts share. It cannot see a wrong fact or sum in an answer
    that is fluent and to the point.

    Args:
        model: An encoder: a module, a name or a folder. None takes the default for the kind of
            data, such as MiniLM for text.
        data: Rows with labels or answers, in any form that `feature_embeddings` takes. A chat is
            audited turn by turn, and a preference pair by its chosen side.
        column: The column that holds the example. By default it is found by its name.
        completion: The column that answers it.
        labels: A class or number for each row, or a column's name. By default a column named
            ``label`` is taken. Where the rows have answers, those are audited instead.
        embeddings: Ready embeddings of the inputs, one for each row. Labels then need no model.
        share: Flags this share of the rows. By default the share is estimated from the scores.
        tokenizer: The tokenizer or processor of a model that is given as a module.
        generator: The source of randomness. By default the seed is fixed.
        skeleton: How many rows the model sees, as for `select_examples`.
        output: A folder that keeps the embeddings, and that `select_examples` can share.
        repair: Whether to embed a damaged shard of ``output`` again.
        batch_size: Examples for each model call. By default a budget of tokens decides.
        max_length: The most tokens of a text that the model sees. By default it is its limit.
        progress: Whether to say what was read, and show progress bars.
        device: Where a model that is given by name runs.
        dtype: The name of such a model's dtype, or ``"auto"`` for the one it was saved in.
        trust_remote_code: Whether such a model may run its own code.
        group: A ``torch.distributed`` group that shares the work. Every rank passes the same
            arguments, and gets the same audit.

    Returns:
        An `Audit`. Its positions count all rows of ``data``. A row with no input is not judged.

    Raises:
        ValueError: If the data has neither answers nor labels, or a row cannot be read.

    Example:
        >>> import pandas
        >>> from torchid import data_selection
        >>> rows = pandas.read_csv("queries.csv")
        >>> rows.loc[0, "category"] = rows["category"].iloc[-1]
        >>> options = {"labels": "category", "share": 0.05, "progress": False}
        >>> 0 in data_selection.audit_examples(None, rows, **options).flagged
        True
    """
    check_share(share)
    check_generator(generator)
    check_skeleton(skeleton)
    source = ModelSource(model, tokenizer, False, device, trust_remote_code, dtype)
    matrix = None
    if embeddings is not None or holds_matrix(data):
        if group is not None:
            raise ValueError("group= shares the embedding of rows. Leave it out, or use audit.")
        matrix = open_matrix(data if embeddings is None else embeddings)
        rows: Any = rows_beside(data, matrix, labels)
        labels = _label_column(rows) if labels is None else labels
    if matrix is None or (labels is None and rows.table is not None):
        rows = examples_in(data, source, column, completion, True, labels)
        if matrix is not None:
            matrix = matrix[rows.positions()] if rows.left_out else matrix
        elif rows.kind == "vector" and rows.records.needs.vectors and model is None:
            matrix, group = GivenColumn().embed(rows.records, None, 0).rows, None
        source = replace(source, kind=rows.kind)
        if progress:
            note(f"{rows.table.name}: {rows.describe()}.")
    if group is not None and output is not None:
        output = Path(output, f"rank-{group.rank()}")
    seed = (
        0
        if generator is None
        else int(torch.randint(2**62, (), generator=generator, device=generator.device))
    )
    options = Options(batch_size, max_length, progress, output, None, repair, follows_data=True)
    auditor = Auditor(source, options, skeleton, share, seed, group)
    if isinstance(rows, Examples) and has_answers(rows):
        found = auditor.of_answers(rows, matrix)
        if labels is not None:
            note(_GROUPING)
            found = replace(found, notes=[*found.notes, _GROUPING])
    elif (values := labels_of(rows, labels)) is not None:
        found = auditor.of_labels(rows, values, matrix)
    else:
        raise ValueError(
            "The data has no answers or labels, so there is nothing to audit. Name a column with "
            "labels= (--labels) or completion= (--completion)."
        )
    return among_all_rows(found, rows)


def _label_column(rows: UsableRows) -> Any:
    return None if rows.table is None else Names(rows.table.extent[1]).find("label", "labels")


def labels_of(rows: UsableRows, labels: Any) -> list[Any] | None:
    """Of the usable rows: those that were given or named, or else the rows' own."""
    if isinstance(labels, str):
        if rows.table is None:
            raise ValueError(
                f"labels={labels!r} names a column, but a matrix has none. Pass values."
            )
        labels = columns.read_labels(rows.table, labels)
    if labels is not None:
        everything = np.fromiter(as_labels(labels, rows.total), object, rows.total)
        return list(everything[rows.positions()])
    if isinstance(rows, Examples) and any(
        _is_one_value(rows.records.read(row).label) for row in rows.sample[:16]
    ):
        own = [record.label for record in rows.records]
        return as_labels([x if _is_one_value(x) else None for x in own], rows.count)
    return None


def _is_one_value(label: Any) -> bool:
    """A list beside a row may be its tokens' labels."""
    return isinstance(label, str | int | float) or getattr(label, "ndim", None) == 0


def among_all_rows(found: Audit, rows: UsableRows) -> Audit:
    """With positions that count the skipped rows too."""
    if not rows.left_out:
        return found
    positions, skipped = torch.from_numpy(rows.positions()), torch.tensor(sorted(rows.left_out))
    return replace(
        found,
        scores=torch.full((rows.total,), 0.5).index_put_((positions,), found.scores),
        flagged=positions[found.flagged],
        neighbours=positions[found.neighbours].masked_fill(found.neighbours < 0, -1),
        unknown=torch.cat([positions[found.unknown], skipped]).sort().values,
    )
