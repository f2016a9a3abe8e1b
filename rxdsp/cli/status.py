"""`rxdsp status`."""

import json
from pathlib import Path
from typing import Annotated

import typer


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out folder of a run.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Show how a run is doing. The exit status is 1 if it has a problem."""
    from rxdsp.dashboard.console import show
    from rxdsp.runtime.observe.status import describe, read_status

    status = read_status(folder)
    show([json.dumps(status)] if as_json else describe(status).splitlines())
    raise typer.Exit(1 if status["problems"] else 0)
