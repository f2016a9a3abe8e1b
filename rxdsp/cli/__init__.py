"""The command line: one module per command, each with a function `command`.

Command modules import anything heavy inside the function, so that `rxdsp --help` is instant.
"""

import pkgutil
import sys
from importlib import import_module
from typing import Annotated

import typer

from rxdsp import __version__
from rxdsp.ending import ending_safely
from rxdsp.errors import RxdspError

COMMANDS = tuple(module.name for module in pkgutil.iter_modules(__path__) if not module.name.startswith("_"))

Overrides = Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override one config key.")]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """The optical power along a fibre link, from a coherent receiver's captures."""


@ending_safely()
def main() -> None:
    run_command()


def run_command(words: list[str] | None = None) -> None:
    """By default, the process's own arguments. It ends in SystemExit."""
    app = typer.Typer(no_args_is_help=True, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
    app.callback()(_options)
    for name in COMMANDS:
        app.command(name)(import_module(f"rxdsp.cli.{name}").command)
    try:
        app(words, prog_name="rxdsp")
    except RxdspError as error:
        print(f"rxdsp: {error}", file=sys.stderr)
        sys.exit(2)
