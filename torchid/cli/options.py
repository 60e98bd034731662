"""Options that several commands share."""

import inspect
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, is_dataclass, replace
from datetime import timedelta
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from .._data.tables import json_files
from .._data.tables.compression import format_suffix
from .._data.tables.opening import DataFile
from .console import LOGGER

Data = Annotated[
    Path,
    Argument(
        help="CSV, JSON, JSON Lines, Parquet, Excel or text, compressed or not; a folder or quoted "
        "glob of those, or of images; or a matrix of embeddings."
    ),
]
Seed = Annotated[int, Option(min=0, max=2**63 - 1, help="Fixes every random choice.")]
AsJson = Annotated[bool, Option("--json", help="Print the summary as JSON.")]
Device = Annotated[str, Option(help="Where the model runs: cpu, cuda, mps, or auto.")]
Dtype = Annotated[
    str | None,
    Option(
        metavar="float32|bfloat16|float16|auto", help="Of the model's weights; auto is as saved."
    ),
]
Trust = Annotated[bool, Option("--trust-remote-code", help="Run code that comes with the model.")]
Column = Annotated[str | None, Option(help="The text, chat or embedding column. [default: found]")]
Completion = Annotated[str | None, Option(help="The column that answers --column.")]
Encoding = Annotated[str | None, Option(help="Of text files, such as cp1251. [default: found]")]
Delimiter = Annotated[str | None, Option(help="Of CSV files; 'tab' for a tab. [default: found]")]
Decimal = Annotated[str | None, Option(help="The decimal mark, . or , [default: found]")]
Sheet = Annotated[str | None, Option(help="Of a workbook that has several.")]
Key = Annotated[str | None, Option(help="The tensor's name in a safetensors file.")]
MaxLength = Annotated[int | None, Option(min=1, help="Cut examples to this many tokens.")]
Header = Annotated[
    bool | None, Option("--header/--no-header", help="Whether a CSV names its columns.")
]
Embeddings = Annotated[
    str | None, Option(help="Ready embeddings, one for each row: a file, or a column's name.")
]
Cache = Annotated[Path | None, Option(help="Keep embeddings here, and resume from them.")]
Reviewed = Annotated[
    Path | None, Option(help="The sheet of --flagged, with keep, drop or a label as each decision.")
]
Repair = Annotated[bool, Option("--repair", help="Redo the cache's damaged shards.")]
Assignments = Annotated[Path | None, Option(help="A table of which kept row stands for each row.")]
BatchSize = Annotated[
    int | None, Option(min=1, help="Examples for each model call; by default, by length.")
]
EscapeFormulas = Annotated[
    bool, Option(help="In CSV and TSV output, put ' before what a spreadsheet would run.")
]
Format = Annotated[
    str | None,
    Option(
        metavar="prompt-completion|messages", help="Write the rows as TRL's SFTTrainer takes them."
    ),
]
Skeleton = Annotated[
    str,
    Option(metavar="N|all|auto", help="How many rows the model sees; the rest are interpolated."),
]
Distributed = Annotated[
    bool, Option("--distributed", help="Under torchrun, share the work among the ranks.")
]


@dataclass(frozen=True)
class Reading:
    encoding: Encoding = None
    delimiter: Delimiter = None
    decimal: Decimal = None
    header: Header = None
    sheet: Sheet = None

    def file(self, path: Path, key: str | None = None) -> DataFile:
        return DataFile(path, key=key, **vars(self))

    def beside(self, path: Path | None, key: str | None = None) -> DataFile | None:
        """Another file, read with the same options. A delimiter would make JSON into CSV."""
        if path is None:
            return None
        if format_suffix(path) in json_files.SUFFIXES:
            return replace(self.file(path, key), delimiter=None)
        return self.file(path, key)

    def embeddings(self, given: str | None, key: str | None) -> DataFile | str | None:
        """A file, or else a column's name."""
        if given is not None and Path(given).expanduser().exists():
            return self.beside(Path(given), key)
        return given


@dataclass(frozen=True)
class Loading:
    device: Device = "auto"
    dtype: Dtype = None
    trust_remote_code: Trust = False


@dataclass(frozen=True)
class BatchOptions:
    batch_size: BatchSize = None
    max_length: MaxLength = None


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Each field of a parameter that is a dataclass becomes an option of its own."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {n: p.annotation for n, p in own.items() if is_dataclass(p.annotation)}
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @wraps(command)
    def flat(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(**{field: given.pop(field) for field in members[name]})
        command(**given)

    options = [each for name, p in own.items() for each in members.get(name, {name: p}).values()]
    keywords = [each.replace(kind=each.KEYWORD_ONLY) for each in options]
    flat.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    flat.__annotations__ = {each.name: each.annotation for each in options}
    return flat


def parse_share(text: str) -> float:
    if not isinstance(share := parse_size(text), float):
        raise typer.BadParameter("give a share such as 0.05 or 5%.")
    return share


def parse_size(text: str) -> int | float:
    size: int | float = 0
    with suppress(ValueError):
        if text.endswith("%"):
            size = float(text[:-1]) / 100
        elif "." in text:
            size = float(text)
        else:
            size = int(text)
    if not (size > 0 and (isinstance(size, int) or size <= 1)):
        raise typer.BadParameter("give a number of rows, or a share such as 0.1 or 10%.")
    return size


def parse_skeleton(text: str) -> Any:
    if text.isdigit():
        return int(text)
    return text


def refuse_unused(situation: str, **options: Any) -> None:
    for name, value in options.items():
        if value:
            raise ValueError(f"--{name} has no effect on {situation}. Leave it out.")


@contextmanager
def process_group(wanted: bool, loading: Loading) -> Iterator[tuple[Any, Loading]]:
    """The group of torchrun's ranks if one is wanted, and the options with this rank's device."""
    if not wanted:
        yield None, loading
        return
    if "LOCAL_RANK" not in os.environ:
        raise ValueError("--distributed needs torchrun: torchrun --standalone -m torchid select …")
    import torch
    from torch import distributed

    if loading.device in ("auto", "cuda") and torch.cuda.is_available():
        loading = replace(loading, device=f"cuda:{os.environ['LOCAL_RANK']}")
    # Embeddings are on the CPU. The first rank to finish waits this long for the last.
    distributed.init_process_group("gloo", timeout=timedelta(hours=24))
    LOGGER.disabled = distributed.get_rank() > 0
    try:
        yield distributed.group.WORLD, loading
    finally:
        distributed.destroy_process_group()
