"""The program: its commands, and how their help is laid out."""

import signal
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer import Option
from typer.core import TyperCommand

from .. import __version__
from . import console
from .adapters import extract, lora
from .audit import audit
from .compare import compare
from .decompose import decompose
from .deduplicate import deduplicate
from .influence import influence
from .inspect import check, inspect
from .options import with_groups
from .select import select

# The options that most users of each command need. The others follow, by topic.
_FIRST: dict[Callable[..., None], str] = {
    inspect: "model rows gradients",
    audit: "flagged reviewed output labels share",
    select: "output size labels target initial model",
    deduplicate: "output dropped match against",
    influence: "model queries instead_of flagged top",
    compare: "subset initialization model labels test",
    extract: "rank output data carry load_in_4bit",
    lora: "rank output data mode",
    decompose: "output rank rtol",
    check: "device",
}
_TOPICS = {
    "Reading the data": "column completion key encoding delimiter decimal header sheet",
    "The model and its embeddings": (
        "model embeddings skeleton cache repair batch_size max_length device dtype "
        "trust_remote_code load_in_4bit distributed"
    ),
    "Further output": "format escape_formulas assignments curve plot table runs as_json",
}
_OTHER_TOPIC = "Steering the result"


class _Command(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        first = next(names for each, names in _FIRST.items() if each.__name__ == self.name).split()
        topics = {name: topic for topic, names in _TOPICS.items() for name in names.split()}
        topics |= dict.fromkeys([*first, "help"], "Options")
        headings = ["Arguments", "Options", _OTHER_TOPIC, *_TOPICS]
        sections: dict[str, list[Any]] = {heading: [] for heading in headings}
        for parameter in self.get_params(ctx):
            heading = topics.get(parameter.name or "", _OTHER_TOPIC)
            if parameter.param_type_name == "argument":
                heading = "Arguments"
            sections[heading].append(parameter.get_help_record(ctx))
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)


app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in _FIRST:
    app.command(cls=_Command)(console.reporting()(with_groups(command)))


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
    """Interpolative decomposition, data selection and LoRA adapters."""


def main() -> None:
    # A job that is stopped removes its temporary files, as under Ctrl-C.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    # A glob is for the reader, which takes its files together.
    app(prog_name="torchid", windows_expand_args=False)
