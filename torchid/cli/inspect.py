"""``torchid inspect``."""

from typing import Annotated

from typer import Option

from . import console
from .files import check_paths
from .options import AsJson, Column, Completion, Data, Key, MaxLength, Reading, Trust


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
    with console.reporting():
        check_paths(data)
        from ..data_selection import inspect_data

        console.quiet_models()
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
