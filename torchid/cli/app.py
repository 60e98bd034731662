"""The program: its commands, and the options that belong to none."""

import signal
import sys
from typing import Annotated

import typer
from typer import Option

from .. import __version__
from .audit import audit
from .check import check
from .compare import compare
from .decompose import decompose
from .deduplicate import deduplicate
from .extract import extract
from .inspect import inspect
from .lora import lora
from .options import with_groups
from .select import select

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (inspect, audit, select, deduplicate, compare, extract, lora, decompose, check):
    app.command()(with_groups(command))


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
