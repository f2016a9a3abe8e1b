"""`rxdsp incidents`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from rxdsp.cli._commanding import command_run
from rxdsp.cli._output import write
from rxdsp.errors import RxdspError


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out folder of a run.")],
    changes: Annotated[bool, typer.Option("--changes", help="List every change, and not only the last.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a table for a spreadsheet.")] = None,
    acknowledge: Annotated[str | None, typer.Option(metavar="ID", help="Tell the running run that it is seen.")] = None,
    comment: Annotated[str, typer.Option(help="Goes with --acknowledge.")] = "",
) -> None:
    """List a run's incidents, the latest first, or acknowledge one."""
    from rxdsp.dashboard.console import show
    from rxdsp.history.reader import HistoryReader
    from rxdsp.incidents.incident import check_comment
    from rxdsp.report.incidents import headline, incidents_csv, utc
    from rxdsp.result import HISTORY

    if comment and not acknowledge:
        raise RxdspError("--comment goes with an incident. Add --acknowledge ID.")
    if not (folder / HISTORY).exists():
        raise RxdspError(f"{folder} holds no {HISTORY}. Give the --out folder of `rxdsp run` or `rxdsp batch`.")
    if acknowledge:
        check_comment(comment)
        command_run(folder, "acknowledge", incident=acknowledge[:64], comment=comment)
    incidents = HistoryReader(folder / HISTORY).incidents(every_change=changes)
    if csv:
        write(csv, incidents_csv(incidents))
    elif as_json:
        print(json.dumps(incidents))
    else:
        show([f"{utc(one['time_unix_s'])}  {headline(one)}" for one in incidents] or ["No incidents."])
