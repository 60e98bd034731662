"""``torchid audit``."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Any, cast

from typer import Option

from . import console
from .files import Files
from .options import (
    AsJson,
    Batching,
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
    Seed,
    Skeleton,
    parse_share,
    process_group,
)


def audit(
    data: Data,
    flagged: Annotated[
        Path | None, Option(help="A table of the flagged rows, the worst first, to read through.")
    ] = None,
    output: Annotated[Path | None, Option(help="The rows that were not flagged.")] = None,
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
    batching: Batching,
    reading: Reading,
    loading: Loading,
    as_json: AsJson = False,
) -> None:
    """Find the rows whose label or answer seems wrong. It cannot see a wrong fact or sum."""
    with console.reporting(), process_group(distributed, loading) as placed:
        file = reading.file(data, key)
        files = Files(file, output, None, embeddings, cache, plot=plot, flagged=flagged)
        files.check({"skeleton": skeleton.isdigit()}, {"labels": labels})
        rows = file if embeddings else files.read(column, completion, labels, model is not None)
        writer = output and files.writer(rows, escape_formulas, column, completion, format)

        import torch

        from ..data_selection import audit_examples, write_flagged

        console.quiet_models()
        found = audit_examples(
            model,
            rows,
            column=column,
            completion=completion,
            labels=labels,
            embeddings=files.beside(embeddings),
            share=share,
            generator=torch.Generator().manual_seed(seed),
            skeleton=int(skeleton) if skeleton.isdigit() else cast(Any, skeleton),
            output=cache,
            repair=repair,
            **vars(batching),
            **placed,
        )
        if placed["group"] is not None and placed["group"].rank():
            return
        if flagged is not None:
            write_flagged(rows, found, flagged, escape_formulas=escape_formulas)
        if writer:
            is_kept = torch.ones(len(found.scores), dtype=torch.bool).index_fill_(
                0, found.flagged, False
            )
            writer.write(is_kept.nonzero()[:, 0].tolist())
        files.draw(found)
    console.show(_text(found, flagged, output), _summary(found), as_json)


def _text(found: Any, flagged: Path | None, output: Path | None) -> str:
    count, total = len(found.flagged), len(found.scores)
    lines = [f"Flagged {count:,} of {total:,} rows ({count / total:.1%})."]
    if not any(label is not None for label in found.likely):
        reasons = Counter(reason.rpartition(": ")[2] for reason in found.reasons)
        lines += [f"{number:>9,}  {reason}" for reason, number in reasons.most_common()]
    if flagged is not None:
        lines.append(f"Wrote them to {flagged}, the worst first.")
    if output is not None:
        lines.append(f"Wrote the other {total - count:,} to {output}.")
    if count and flagged is None:
        lines.append("To read them, pass --flagged review.csv.")
    return "\n".join(lines)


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
        "notes": list(found.notes),
    }
