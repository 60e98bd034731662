"""Usable rows, an embedder and a strategy: the one place that joins them into a subset."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._data import columns
from .._data.corpus import Examples, UsableRows
from .._data.labels import as_labels
from .._embeddings.embedder import Embedder
from .._numerics.rows import TensorRows
from .._ops.batch import Batch
from .._selection.inputs import as_costs, as_factors, as_numbers
from .._storage.distributed import Group, check_same, gather
from .._storage.matrix import StoredMatrix
from ._screening import Screening, is_answered, with_audit
from ._select import SelectionOptions, check_request, select_rows
from ._subset import Subset


def choose(
    rows: UsableRows,
    embedder: Embedder,
    target: Any,
    wanted: SelectionOptions,
    skip_unusable: bool,
    seed: int,
    screening: Screening,
    group: Group = None,
) -> Subset:
    """Whatever can be refused is refused before the model runs. Ranks share out the rows."""
    is_for_training = screening.rows_are_features and is_answered(rows)
    strategy = wanted.strategy(
        "herding" if is_for_training else embedder.method, target is not None
    )
    for examples in (each for each in (rows, target) if isinstance(each, Examples)):
        embedder.survey(examples, skip_unusable)
    values, given = checked_values(rows, wanted, embedder), _initial(rows, wanted)
    check_request(rows.count, wanted.size, given, budget=wanted.budget, **values)
    records = rows.records if isinstance(rows, Examples) else None
    if group is not None and records is not None:
        check_same(group, rows=rows.count)
        records = records.part(group.rank(), group.size())
        values = {name: None if v is None else v[records.span] for name, v in values.items()}
    embedded = embedder.embed(
        records, target.records if isinstance(target, Examples) else target, seed
    )
    found, precedence = screening.run(rows, embedded.rows)
    if embedded.scores is not None:
        own = 1 if values["scores"] is None else as_factors(values["scores"])
        values["scores"] = embedded.scores * own
        if precedence is not None and not precedence.is_flagged.all():
            # Flagged rows are no part of the sum that is matched.
            values["scores"] = values["scores"].masked_fill(precedence.is_flagged, 0)
    is_loaded = isinstance(embedded.rows, StoredMatrix) and not strategy.streams and group is None
    subset = select_rows(
        embedded.rows[:] if is_loaded else embedded.rows,
        replace(wanted, method=strategy, initial=given, **values),
        embedded.target,
        torch.Generator().manual_seed(seed),
        group,
        embedded.seen,
        precedence,
    )
    if group is not None and subset.assignments is not None:
        subset = replace(subset, assignments=torch.cat(gather(group, subset.assignments)))
    subset = among_all_rows(replace(subset, fidelity=embedded.fidelity), rows)
    return with_audit(subset, found, subset.indices[: len(given)])


def checked_values(
    rows: UsableRows, wanted: SelectionOptions, embedder: Embedder | None
) -> dict[str, Any]:
    """The usable rows' labels, scores and costs. Only an embedder can count tokens."""
    table, usable, values = rows.table, rows.positions(), dict[str, Any]()
    for name in ("labels", "scores", "costs"):
        value = getattr(wanted, name)
        if isinstance(value, str) and table is None:
            raise ValueError(
                f"{name}={value!r} names a column, but a matrix has none. Pass values."
            )
        if isinstance(value, str) and table is not None:
            is_counted = isinstance(rows, Examples) and not columns.has_column(table, "tokens")
            if (name, value) == ("costs", "tokens") and isinstance(rows, Examples) and is_counted:
                values[name] = embedder and torch.from_numpy(embedder.count_tokens(rows.records))
                continue
            if name == "labels":
                value = columns.read_labels(table, value)
            else:
                value = columns.read_numbers(table, value, name, rows.left_out)
        if value is None:
            values[name] = None
        elif name == "labels":
            values[name] = np.fromiter(as_labels(value, rows.total), object, rows.total)[usable]
        else:
            numbers = (
                as_costs(value, rows.total)
                if name == "costs"
                else as_numbers(value, name, rows.total)
            )
            values[name] = numbers[usable]
    return values


def check_early(rows: UsableRows, wanted: SelectionOptions) -> SelectionOptions:
    """Refuse what can be refused before a model loads. Columns come back as values."""
    values = checked_values(rows, wanted, None)
    budget = None if values["costs"] is None else wanted.budget
    check_request(rows.count, wanted.size, _initial(rows, wanted), budget=budget, **values)
    for name, own in ((n, v) for n, v in values.items() if v is not None):
        whole = np.zeros(rows.total, object if name == "labels" else np.float64)
        whole[rows.positions()] = own
        wanted = replace(wanted, **{name: whole})  # type: ignore[arg-type]
    return wanted


def _initial(rows: UsableRows, wanted: SelectionOptions) -> Tensor:
    """As positions among the usable rows."""
    if wanted.initial is None:
        return torch.arange(0)
    batch = Batch.of_rows(TensorRows(torch.empty(1, rows.total, 0), "data"))
    given = batch.checked_indices(wanted.initial, "initial", allow_empty=True)[0]
    for row in rows.left_out.intersection(given.tolist()):
        raise ValueError(f"initial holds {row}, a row that cannot be used. Leave it out.")
    return torch.searchsorted(torch.from_numpy(rows.positions()), given)


def among_all_rows(subset: Subset, rows: UsableRows) -> Subset:
    """With indices that count the skipped rows too."""
    if not rows.left_out or subset.assignments is None:
        return subset
    positions = torch.from_numpy(rows.positions())
    assignments = torch.full((rows.total,), -1).index_put_((positions,), subset.assignments)
    return replace(subset, indices=positions[subset.indices], assignments=assignments)


@contextmanager
def own_random_state(generator: torch.Generator | None) -> Iterator[int]:
    """Adapters are drawn on the CPU, and nothing here runs dropout on a device."""
    with torch.random.fork_rng(devices=[]):
        device = "cpu" if generator is None else generator.device
        seed = int(torch.randint(2**62, (), generator=generator, device=device))
        torch.default_generator.manual_seed(seed)
        yield seed
