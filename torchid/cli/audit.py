"""``torchid audit``."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from . import console
from .options import (
    AsJson,
    BatchOptions,
    Cache,
    Column,
    Completion,
    Data,
    Distributed,
    Embeddings,
    EscapeFormulas,
    Format,
    Key,
    Loading,
    Reading,
    Repair,
    Reviewed,
    Seed,
    Skeleton,
    parse_share,
    parse_skeleton,
    process_group,
)
from .rows import DataArguments


def audit(
    data: Data,
    flagged: Annotated[
        Path | None, Option(help="A table of the flagged rows, the worst first, to read through.")
    ] = None,
    reviewed: Reviewed = None,
    output: Annotated[
        Path | None,
        Option(help="The rows that were not flagged; with --reviewed, the corrected file."),
    ] = None,
    plot: Annotated[Path | None, Option(help="Draw the scores to a .png, .svg or .pdf.")] = None,
    labels: Annotated[str | None, Option(help="The column of classes or numbers.")] = None,
    column: Column = None,
    completion: Completion = None,
    share: Annotated[
        float | None,
        Option(
            parser=parse_share,
            metavar="SHARE",
            help="Flag this share: 0.05 or 5%. [default: estimated]",
        ),
    ] = None,
    format: Format = None,
    model: Annotated[str | None, Option(help="An encoder. [default: all-MiniLM-L6-v2]")] = None,
    embeddings: Embeddings = None,
    cache: Cache = None,
    repair: Repair = False,
    skeleton: Skeleton = "auto",
    distributed: Distributed = False,
    seed: Seed = 0,
    escape_formulas: EscapeFormulas = True,
    key: Key = None,
    *,
    batching: BatchOptions,
    reading: Reading,
    loading: Loading,
    as_json: AsJson = False,
) -> None:
    """Find the rows whose label or answer seems wrong. It cannot see a wrong fact or sum."""
    given = DataArguments(
        reading.file(data, key), reading.embeddings(embeddings, key), column, completion
    )
    given.check_options(
        of_a_model={"skeleton": skeleton.isdigit(), "cache": cache}, of_columns={"labels": labels}
    )
    outputs = given.outputs([reviewed], model)
    cache = cache and outputs.cache("--cache", cache)
    rows_file = output and given.rows_file(outputs, output)
    flagged_file = flagged and outputs.review("--flagged", flagged)
    plot_file = plot and outputs.picture("--plot", plot)

    import torch

    from .._data.writing import writer_for
    from .._storage.distributed import rank_in
    from ..data_selection import audit_examples, write_flagged

    corpus = given.open(labels)
    if corpus.matrix is None:
        corpus = corpus.read(skip_empty=True, for_a_model=model is not None)
    writer = rows_file and writer_for(corpus, rows_file, format, escape_formulas)
    with process_group(distributed, loading) as (group, placed):
        found = audit_examples(
            model,
            corpus,
            labels=labels,
            share=share,
            generator=torch.Generator().manual_seed(seed),
            skeleton=parse_skeleton(skeleton),
            output=cache,
            repair=repair,
            reviewed=reviewed,
            group=group,
            **vars(batching),
            **vars(placed),
        )
        if rank_in(group) > 0:
            return
    if flagged_file:
        write_flagged(corpus, found, flagged_file.path, escape_formulas=escape_formulas)
    if rows_file and found.corrections:
        writer = writer_for(
            corpus.with_cells(found.corrections), rows_file, format, escape_formulas
        )
    if writer:
        writer.write(found.kept)
    if plot_file:
        plot_file.write_picture(found.plot)
    console.show(_text(found, flagged, output), _summary(found), as_json)


def _text(found: Any, flagged: Path | None, output: Path | None) -> str:
    count = len(found.flagged)
    total = len(found.scores)
    lines = [f"Flagged {count:,} of {total:,} rows ({count / total:.1%})."]
    if not any(label is not None for label in found.likely):
        reasons = Counter(reason.rpartition(": ")[2] for reason in found.reasons)
        lines += [f"{number:>9,}  {reason}" for reason, number in reasons.most_common()]
    lines.append(_estimate(found))
    if flagged is not None:
        lines.append(f"Wrote them to {flagged}, the worst first, with a column for your decisions.")
    if output is not None and found.dropped is None:
        lines.append(f"Wrote the other {total - count:,} to {output}.")
    elif output is not None:
        lines.append(
            f"Wrote {total - len(found.dropped):,} rows to {output}, with {len(found.dropped):,} "
            f"dropped and {len(found.corrections):,} relabelled. Rows with no decision are in it."
        )
    if count and flagged is None:
        lines.append("To read them, pass --flagged review.csv.")
    return "\n".join(lines)


def _estimate(found: Any) -> str:
    if len(found.unknown) == len(found.scores):
        return "No row could be judged, so this says nothing of whether the data is clean."
    if not len(found.flagged):
        return (
            "That does not show that the data is clean: a mistake that looks like its neighbours "
            "is not seen. --share 5% lists the most doubtful rows."
        )
    wrong = float(found.probabilities.sum()) - len(found.dropped or ())
    return f"An estimated {wrong / len(found.scores):.1%} of all rows are wrong, flagged or not."


def _summary(found: Any) -> dict[str, Any]:
    return {
        "format": "torchid-audit",
        "version": 1,
        "rows": len(found.scores),
        "flagged": found.flagged.tolist(),
        "reasons": list(found.reasons),
        "likely": [sorted(x) if isinstance(x, frozenset) else x for x in found.likely],
        "unknown": found.unknown.tolist(),
        "cut": found.cut,
        "scores": [round(score, 4) for score in found.scores.tolist()],
        "probabilities": [round(chance, 4) for chance in found.probabilities.tolist()],
        "doubtful": list(found.doubtful),
        "dropped": list(found.dropped or ()),
        "relabelled": sorted(found.corrections),
        "notes": list(found.notes),
    }
