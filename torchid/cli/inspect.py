"""``torchid inspect`` and ``torchid check``, which look at a file or a device before any work."""

from dataclasses import asdict
from typing import Annotated

from typer import Option

from . import console
from .options import AsJson, Column, Completion, Data, Device, Key, MaxLength, Reading, Trust


def inspect(
    data: Data,
    model: Annotated[
        str | None, Option(help="Whose tokenizer and chat template. [default: as for select]")
    ] = None,
    column: Column = None,
    completion: Completion = None,
    gradients: Annotated[
        bool, Option("--gradients", help="Read as select --gradients does.")
    ] = False,
    rows: Annotated[int, Option(min=0, help="How many rows to show.")] = 3,
    max_length: MaxLength = None,
    key: Key = None,
    trust_remote_code: Trust = False,
    *,
    reading: Reading,
    as_json: AsJson = False,
) -> None:
    """Show how a data file is understood, and which of its tokens are scored."""
    from ..data_selection import inspect_data

    found = inspect_data(
        reading.file(data, key),
        model,
        by="gradients" if gradients else "features",
        column=column,
        completion=completion,
        rows=rows,
        max_length=max_length,
        trust_remote_code=trust_remote_code,
    )
    console.show(found.text, found.summary, as_json)


def check(device: Device = "auto", as_json: AsJson = False) -> None:
    """Run each main job on your device and on the CPU, and compare the results."""
    from ..evaluation import check_device

    report = check_device(device)
    console.show(str(report), {"format": "torchid-check", "version": 1} | asdict(report), as_json)
    if not report.passed:
        raise SystemExit(1)
