"""The commands' arguments. Each command's work is in a module of its own."""

from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any

import typer
from typer import Argument, Option

from .. import __version__
from . import console

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

DataFile = Annotated[
    Path,
    Argument(
        help="CSV, JSON, JSON Lines, Parquet, Excel or text, compressed or not; a folder or quoted "
        "glob of those, or of images; or a matrix of embeddings."
    ),
]
Seed = Annotated[int, Option(min=0, max=2**63 - 1, help="Fixes every random choice.")]
AsJson = Annotated[bool, Option("--json", help="Print the summary as JSON.")]
Device = Annotated[str, Option(help="Where the model runs: cpu, cuda, mps, or auto.")]
Trust = Annotated[bool, Option("--trust-remote-code", help="Run code that comes with the model.")]
Column = Annotated[str | None, Option(help="The text, chat or embedding column. [default: found]")]
Completion = Annotated[str | None, Option(help="The column that answers --column.")]
Encoding = Annotated[str | None, Option(help="Of text files, such as cp1251. [default: found]")]
Delimiter = Annotated[str | None, Option(help="Of CSV files; 'tab' for a tab. [default: found]")]
Sheet = Annotated[str | None, Option(help="Of a workbook that has several.")]
Key = Annotated[str | None, Option(help="The tensor's name in a safetensors file.")]
MaxLength = Annotated[int | None, Option(min=1, help="Cut examples to this many tokens.")]
Header = Annotated[
    bool | None, Option("--header/--no-header", help="Whether a CSV names its columns.")
]
Embeddings = Annotated[Path | None, Option(help="Ready embeddings, one for each row.")]
Cache = Annotated[Path | None, Option(help="Keep embeddings here, and resume from them.")]
Repair = Annotated[bool, Option("--repair", help="Redo the cache's damaged shards.")]
Assignments = Annotated[Path | None, Option(help="A table of which kept row stands for each row.")]
BatchSize = Annotated[
    int | None, Option(min=1, help="Examples for each model call; by default, by length.")
]
EscapeFormulas = Annotated[
    bool, Option(help="In CSV and TSV output, put ' before what a spreadsheet would run.")
]


def _parse_size(text: str) -> int | float:
    try:
        size = (
            float(text[:-1]) / 100
            if text.endswith("%")
            else float(text)
            if "." in text
            else int(text)
        )
    except ValueError:
        size = 0
    if not (size > 0 and (isinstance(size, int) or size <= 1)):
        raise typer.BadParameter("give a number of rows, or a share such as 0.1 or 10%.")
    return size


def _run(command: str, arguments: dict[str, Any]) -> None:
    options = SimpleNamespace(**arguments)
    console.run(lambda: import_module(f".{command}", __package__).run(options), options.as_json)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Interpolative decomposition, data selection and LoRA initialisation."""


@app.command()
def inspect(
    data: DataFile,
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
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    header: Header = None,
    sheet: Sheet = None,
    trust_remote_code: Trust = False,
    as_json: AsJson = False,
) -> None:
    """Show how a data file is understood, and which of its tokens are scored."""
    _run("inspect", locals())


@app.command()
def select(
    data: DataFile,
    output: Annotated[Path, Option(help="The chosen rows, in the format of its extension.")],
    size: Annotated[
        float | None,
        Option(parser=_parse_size, metavar="SIZE", help="How many rows, or a share: 0.1 or 10%."),
    ] = None,
    rtol: Annotated[float | None, Option(help="Let this relative error decide the size.")] = None,
    seed: Seed = 0,
    model: Annotated[
        str | None,
        Option(
            help="A model's name or folder. [default: all-MiniLM-L6-v2; distilgpt2 for gradients]"
        ),
    ] = None,
    column: Column = None,
    completion: Completion = None,
    gradients: Annotated[
        bool, Option("--gradients", help="Match the gradients of a warmed LoRA adapter.")
    ] = False,
    labels: Annotated[
        str | None, Option(help="A column whose classes all stay represented.")
    ] = None,
    target: Annotated[
        Path | None, Option(help="Choose rows that serve this file's examples.")
    ] = None,
    scores: Annotated[str | None, Option(help="A column of quality; higher is preferred.")] = None,
    costs: Annotated[
        str | None, Option(help="A column of costs; or 'tokens', to count them.")
    ] = None,
    budget: Annotated[float | None, Option(help="The most that the chosen rows may cost.")] = None,
    embeddings: Embeddings = None,
    cache: Cache = None,
    repair: Repair = False,
    assignments: Assignments = None,
    curve: Annotated[
        Path | None, Option(help="Print coverage against size, and draw it to this picture.")
    ] = None,
    plot: Annotated[Path | None, Option(help="Draw the choice to a .png, .svg or .pdf.")] = None,
    method: Annotated[
        str | None,
        Option(help="kernel, matching, or a selector. [default: kernel; matching for gradients]"),
    ] = None,
    batch_size: BatchSize = None,
    max_length: MaxLength = None,
    key: Key = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    header: Header = None,
    sheet: Sheet = None,
    escape_formulas: EscapeFormulas = True,
    device: Device = "auto",
    trust_remote_code: Trust = False,
    as_json: AsJson = False,
) -> None:
    """Choose the rows of a data file that are worth labelling or finetuning on."""
    _run("select", locals())


@app.command()
def deduplicate(
    data: DataFile,
    output: Annotated[Path, Option(help="The kept rows, in the format of its extension.")],
    threshold: Annotated[float, Option(help="The cosine from which rows are duplicates.")] = 0.95,
    assignments: Assignments = None,
    scores: Annotated[str | None, Option(help="A column of quality; the highest is kept.")] = None,
    exact: Annotated[bool, Option("--exact", help="Search all rows, in a large file too.")] = False,
    model: Annotated[
        str | None, Option(help="A model's name or folder. [default: all-MiniLM-L6-v2]")
    ] = None,
    column: Column = None,
    completion: Completion = None,
    embeddings: Embeddings = None,
    cache: Cache = None,
    repair: Repair = False,
    batch_size: BatchSize = None,
    max_length: MaxLength = None,
    key: Key = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    header: Header = None,
    sheet: Sheet = None,
    escape_formulas: EscapeFormulas = True,
    device: Device = "auto",
    trust_remote_code: Trust = False,
    as_json: AsJson = False,
) -> None:
    """Drop each row that is a near duplicate of an earlier one."""
    _run("deduplicate", locals())


@app.command()
def lora(
    model: Annotated[str, Argument(help="A Hugging Face model's name or folder.")],
    rank: Annotated[int, Option(min=1, help="The adapter's rank.")],
    output: Annotated[Path, Option(help="A folder for the PEFT adapter and report.json.")],
    seed: Seed = 0,
    alpha: Annotated[int | None, Option(min=1, help="LoRA's alpha. [default: the rank]")] = None,
    target_modules: Annotated[str, Option(help="Layer names, between commas.")] = "all-linear",
    mode: Annotated[str, Option(help="basis, residual or cur.")] = "basis",
    source: Annotated[
        str | None,
        Option(help="weight, activation or gradient. [default: the best that --data allows]"),
    ] = None,
    data: Annotated[Path | None, Option(help="Calibration examples, in any format.")] = None,
    share_ranks: Annotated[
        bool, Option("--share-ranks", help="Share the same parameters among layers by need.")
    ] = False,
    budget: Annotated[int | None, Option(min=1, help="Share this many parameters instead.")] = None,
    rtol: Annotated[float | None, Option(help="Give each layer the rank for this error.")] = None,
    max_rank: Annotated[int | None, Option(min=1, help="Cap the ranks that are given.")] = None,
    max_examples: Annotated[int, Option(min=1, help="How many rows of --data to draw.")] = 128,
    plot: Annotated[Path | None, Option(help="Draw the report, as .png, .svg or .pdf.")] = None,
    method: Annotated[str, Option(help="The selector.")] = "rbrp",
    column: Column = None,
    completion: Completion = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    header: Header = None,
    sheet: Sheet = None,
    device: Device = "auto",
    trust_remote_code: Trust = False,
    as_json: AsJson = False,
) -> None:
    """Write a PEFT LoRA adapter that is initialised from skeletons, ready to train."""
    _run("lora", locals())


@app.command()
def decompose(
    matrix: Annotated[
        Path, Argument(help=".npy, safetensors, a folder of shards, or numeric CSV.")
    ],
    output: Annotated[Path, Option(help="A .safetensors file for indices and interpolation.")],
    rank: Annotated[int | None, Option(min=1, help="How many rows to take.")] = None,
    rtol: Annotated[float | None, Option(help="Stop at this relative Frobenius error.")] = None,
    seed: Seed = 0,
    method: Annotated[str, Option(help="The selector; gain is the most accurate.")] = "rbrp",
    columns: Annotated[bool, Option("--columns", help="Select columns in place of rows.")] = False,
    key: Key = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Annotated[str | None, Option(help="The decimal mark, . or , [default: found]")] = None,
    header: Header = None,
    as_json: AsJson = False,
) -> None:
    """Write a matrix as combinations of a few of its own rows."""
    _run("decompose", locals())


def main() -> None:
    app(prog_name="torchid")
