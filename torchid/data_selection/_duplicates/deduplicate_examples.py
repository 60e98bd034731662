"""From data to its distinct rows, in one call."""

from collections.abc import Sequence
from dataclasses import replace
from shlex import quote
from typing import Any, get_args

import numpy as np
import torch
from torch import nn

from ..._data.corpus import Corpus
from ..._data.records.shapes import listed
from ..._data.tables.folders import MediaFiles
from ..._data.tables.table import Table
from ..._devices import on_host
from ..._embeddings.embedder import Options
from ..._messages import note, warn
from ..._modeling.source import ModelSource
from ..._storage.files import PathLike
from .._subset import Subset
from .._summary import summarise
from .contamination import TestSet
from .copies import Copies
from .embedded_rows import EmbeddedRows, embed_rows, embedded_column
from .embeddings import ROUNDING, check_threshold, cosines_between, deduplicate, judging_pool
from .fields import Fields, Match
from .leaves import column_of, path_of
from .meaning import Meaning
from .report import report_on
from .row_file import RowFile
from .verdicts import Verdicts

_COSINE = 0.95
_OVERLAP = 0.7
_LARGE_SHARE = 0.25
# Ids are not ignored where they alone tell apart this many rows, or over half of a larger pool.
_MANY = 20


@torch.no_grad()
@on_host()
def deduplicate_examples(
    data: Any,
    *,
    match: Match | None = None,
    against: Any = None,
    against_column: str | Sequence[str] | None = None,
    columns: str | Sequence[str] | None = None,
    ignore: str | Sequence[str] | None = None,
    scores: Any = None,
    model: nn.Module | PathLike | None = None,
    threshold: float | None = None,
    tokenizer: Any = None,
    completion: str | None = None,
    embeddings: Any = None,
    exact: bool = False,
    output: PathLike | None = None,
    repair: bool = False,
    batch_size: int | None = None,
    max_length: int | None = None,
    progress: bool = True,
    device: str = "auto",
    dtype: str | None = None,
    trust_remote_code: bool = False,
) -> Subset:
    """Drop the rows that are copies of others, and keep every row that might not be.

    Every field is compared, but for a row's own id and time beside a recognised shape. Labels,
    numbers and short answers must be equal, and rows of different splits are never copies.

    Args:
        data: A path, a `DataFile` or rows in memory.
        match: ``"exact"`` wants equal fields. ``"words"``, the default, allows a short list of
            harmless differences in the inputs: Unicode form, spacing and the case of prose.
            ``"near"`` allows typos, changed words, footers and rewrapped lines, and is lossy.
            ``"meaning"`` allows paraphrases, needs a model, and is lossy too. Nothing else makes a
            call lossy, but for ``threshold`` on a bare matrix.
        against: Test examples, in any form. A row that contains one's question is dropped.
        against_column: The field of ``against`` to look for. By default it is found by its name.
        columns: The only columns to compare. A name may be a path, such as ``"meta.title"``.
        ignore: Columns that do not count.
        scores: Each row's quality, or a column's name. The best copy is kept, not the first.
        model: For ``"meaning"``, a module or a model's name. By default it is MiniLM for text.
        threshold: For ``"meaning"``, the cosine from which rows may be copies, by default 0.95.
            For ``"near"``, the share of word 3-grams that they have in common, by default 0.7.
        tokenizer: The tokenizer or processor of a model that is given as a module.
        completion: A column that answers the one in ``columns``, and is compared too.
        embeddings: For ``"meaning"``, ready embeddings, one for each row, in the place of a model.
        exact: For ``"meaning"``, whether to search all rows of a large pool, in quadratic time.
        output: For ``"meaning"``, a folder that keeps the embeddings, and resumes.
        repair: Whether to embed a damaged shard of ``output`` again.
        batch_size: Examples for each model call. By default a budget of tokens decides.
        max_length: The most tokens that the model sees. A longer text is compared by words.
        progress: Whether to say what was read, and show progress bars.
        device: Where a model that is given by name runs.
        dtype: The name of such a model's dtype, or ``"auto"`` for the one it was saved in.
        trust_remote_code: Whether such a model may run its own code.

    Returns:
        A `Subset` of the kept rows, in the data's order. Its ``report`` is a `DuplicateReport`.
        Its ``assignments`` give each row's kept one, or −1 if it holds a test example.

    Raises:
        ValueError: If the arguments contradict each other, a column is missing, or the
            embeddings were interpolated.

    Example:
        >>> from torchid import data_selection
        >>> rows = ["Flights to Rome", "flights  to rome", "Flights from Rome"]
        >>> list(data_selection.deduplicate_examples(rows))
        [0, 2]
    """
    named = _names(columns)
    ignored = _names(ignore)
    if threshold is not None:
        check_threshold(threshold)
    if against_column and against is None:
        raise ValueError("against_column belongs to against= (--against). Name the test file too.")
    corpus = Corpus.open(data, completion=completion, named=named, embeddings=embeddings)
    of_meaning = {
        "model= (--model)": model is not None,
        "threshold= (--threshold)": threshold is not None and match != "near",
        "embeddings= (--embeddings)": corpus.table is not None and corpus.matrix is not None,
        "output= (--cache)": output is not None,
        "exact= (--exact)": exact,
    }
    if corpus.table is None and match is None and threshold is not None:
        match = "meaning"
    match = _checked_match(match, [name for name, given in of_meaning.items() if given])
    if corpus.table is None and against is None and not (named or ignored):
        return _of_matrix(corpus.matrix, match, threshold, scores, exact)

    vector = embedded_column(corpus.rows, named, ignored)
    left_out = {scores: "the scores"} if isinstance(scores, str) else {}
    if isinstance(corpus.rows, MediaFiles) and corpus.rows.described:
        left_out["file_name"] = "the file itself is compared"
    if match == "meaning" and vector is not None:
        left_out[vector] = "embedded"
        named = [name for name in named if name != vector]
    compared = [*named, completion] if named and completion else named
    fields = Fields(corpus.rows, compared, ignored, left_out, match, completion)
    test = None
    if against is not None:
        test = _test_set(against, corpus.rows, _names(against_column), named, fields, match)
    rows = RowFile(corpus.rows, fields, progress, test, vector)
    verdicts = Verdicts.keeping(rows.count)
    if test is not None:
        test.finish()
        verdicts.owners[list(test.found)] = -1
    order = _without_crowds(rows, verdicts.kept(_best_first(corpus, scores)), verdicts)

    embedded = None
    near_copies = []
    if match == "meaning":
        source = ModelSource(
            model=model,
            tokenizer=tokenizer,
            device=device,
            trust_remote_code=trust_remote_code,
            dtype=dtype,
        )
        options = Options(
            batch_size=batch_size,
            max_length=max_length,
            progress=progress,
            output=output,
            repair=repair,
            follows_data=True,
        )
        column = vector if columns and vector else _longest(fields, named)
        embedded = embed_rows(replace(corpus, column=column), fields.main, source, options)
        _drop_by_meaning(Meaning(rows, embedded, threshold or _COSINE, exact), order, verdicts)
    else:
        near_copies = _drop_by_words(rows, match, threshold or _OVERLAP, order, verdicts)
    verdicts.follow_equal_rows()
    report = report_on(match, verdicts, rows, test, near_copies)
    subset = replace(_as_subset(verdicts, embedded), report=report)
    _remark(subset, rows, match)
    return subset


def _drop_by_words(
    rows: RowFile, match: Match, overlap: float, order: np.ndarray, verdicts: Verdicts
) -> list[tuple[int, int, float]]:
    """Returns the near copies that were kept."""
    verdicts.owners[order] = rows.equal_rows(order, rows.splits)
    distinct = verdicts.kept(order)
    if match == "words":
        return Copies(rows, distinct, overlap).drop_harmless(verdicts)
    if match == "near":
        Copies(rows, distinct, overlap).drop_near(verdicts)
    else:
        pairs = zip(distinct.tolist(), rows.equal_rows(distinct).tolist(), strict=True)
        verdicts.overlap = {row: twin for row, twin in pairs if row != twin}
    return []


def _drop_by_meaning(meaning: Meaning, order: np.ndarray, verdicts: Verdicts) -> None:
    twins = meaning.rows.equal_rows(order, meaning.rows.splits)
    if meaning.embedder is None:
        # Equal fields say nothing of an image or a vector that is not among them.
        are_equal = np.isin(order, meaning.positions) & np.isin(twins, meaning.positions)
        are_equal[are_equal] = meaning.cosines(order[are_equal], twins[are_equal]) >= 1 - ROUNDING
        twins = np.where(are_equal, twins, order)
    verdicts.owners[order] = twins
    meaning.drop_copies(verdicts.kept(order), verdicts)


def _names(given: str | Sequence[str] | None) -> list[str]:
    if isinstance(given, str):
        return [given]
    return list(given or ())


def _checked_match(match: Any, of_meaning: list[str]) -> Match:
    if match is None:
        match = "words"
    if match not in get_args(Match):
        raise ValueError(f"match must be 'exact', 'words', 'near' or 'meaning', got {match!r}.")
    if of_meaning and match != "meaning":
        raise ValueError(
            f"{of_meaning[0]} belongs to match='meaning' (--match meaning), which also drops rows "
            "that say something a little different. Ask for that, or leave it out."
        )
    return match


def _test_set(
    against: Any, table: Table, named: list[str], compared: list[str], fields: Fields, match: Match
) -> TestSet:
    other = Corpus.open(against, named=[*named, *compared], name="against").rows
    if not named and {path_of(n)[0] for n in compared} <= {
        path_of(str(n))[0] for n in other.extent[1]
    }:
        named = compared
    if {file.resolve() for file in other.files} & {file.resolve() for file in table.files}:
        raise ValueError(f"{other.name} is part of the data too. Name only the training files.")
    if match == "meaning":
        note("Test examples are looked for by their words, so a paraphrase of one stays.")
    return TestSet(other, named, fields)


def _without_crowds(rows: RowFile, order: np.ndarray, verdicts: Verdicts) -> np.ndarray:
    """Rows that only their ids tell apart are kept if they are many: the ids may be content."""
    if not rows.fields.bookkeeping:
        return order
    twins, exact_twins = (rows.equal_rows(order, rows.splits, *k) for k in ((), [rows.bookkeeping]))
    merged = twins[(twins != order) & (exact_twins == order)]
    if len(merged) > max(rows.count / 2, _MANY):
        least = 1
    else:
        least = _MANY
    is_kept = (np.bincount(merged, minlength=rows.count)[twins] >= least) & (twins != exact_twins)
    count = int((is_kept & (exact_twins == order)).sum())
    if count:
        names = list(map(column_of, rows.fields.bookkeeping))
        flags = " ".join(f"--ignore {quote(name)}" for name in names)
        note(
            f"Kept {count:,} rows that equal others but for {listed(names)}, which may be content "
            f"if it tells so many apart. {flags} drops them."
        )
    verdicts.owners[order[is_kept]] = exact_twins[is_kept]
    return order[~is_kept]


def _best_first(corpus: Corpus, scores: Any) -> np.ndarray:
    if scores is None:
        return np.arange(corpus.total)
    return corpus.numbers(scores, "scores").argsort(descending=True, stable=True).numpy()


def _longest(fields: Fields, named: list[str]) -> str | None:
    if len(named) > 1 and fields.main is not None and "[" not in fields.main:
        return fields.main
    if named:
        return named[0]
    return None


def _of_matrix(
    matrix: Any, match: Match, threshold: float | None, scores: Any, exact: bool
) -> Subset:
    if match == "near":
        raise ValueError("A matrix has no words. Use match='meaning' (--match meaning), or none.")
    if match == "meaning":
        threshold = threshold or _COSINE
    else:
        match = "exact"
    subset = deduplicate(matrix, threshold=threshold, scores=scores, exact=exact)
    owners = subset.indices[subset.assignments]
    cosines = cosines_between(judging_pool(matrix), torch.arange(len(owners)), owners)
    verdicts = Verdicts(owners.numpy(), cosines.numpy())
    return replace(subset, report=report_on(match, verdicts))


def _as_subset(verdicts: Verdicts, embedded: EmbeddedRows | None) -> Subset:
    owners = verdicts.owners
    kept = verdicts.kept(np.arange(len(owners)))
    assignments = torch.from_numpy(np.where(owners < 0, -1, np.searchsorted(kept, owners)))
    weights = assignments[assignments >= 0].bincount(minlength=len(kept)).float()
    subset = Subset(torch.from_numpy(kept), weights, 1.0, torch.empty(0, 2), torch.empty(0, 2))
    if embedded is not None and np.isin(owners[own := embedded.positions], own).all():
        local = torch.from_numpy(np.searchsorted(own, owners[own]))
        seen = summarise(embedded.pool, *local.unique(return_inverse=True))
        if len(own) == len(owners):
            subset = seen
        else:
            subset = replace(subset, coverage=seen.coverage)
    return replace(subset, assignments=assignments, recall=verdicts.recall)


def _remark(subset: Subset, rows: RowFile, match: Match) -> None:
    assert subset.report is not None
    if rows.empty and match != "meaning":
        note(f"{len(rows.empty):,} row(s) have nothing to compare. Only their exact copies go.")
    if len(rows.split_names) > 1:
        names = ", ".join(sorted(str(name or "none") for name in list(rows.split_names)[:10]))
        note(
            f"The data holds several splits ({names}), and each was deduplicated by itself. "
            f"{len(subset.report.overlap):,} row(s) overlap with another split, and were kept. "
            "To drop them, pass the training rows alone, with against= (--against)."
        )
    gone = rows.count - len(subset)
    if gone > max(_LARGE_SHARE * rows.count, 10):
        warn(
            f"{gone / rows.count:.0%} of the rows were dropped. Check that the right fields were "
            "compared, and look through the pairs that write_dropped (--dropped) writes."
        )
