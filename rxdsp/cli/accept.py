"""`rxdsp accept`."""

from pathlib import Path
from typing import Annotated

import typer

from rxdsp.cli._output import write
from rxdsp.errors import RxdspError

EXIT_STATUS = {"pass": 0, "fail": 1, "unknown": 3}


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out folder of a run.")],
    max_loss_db: Annotated[float | None, typer.Option(min=0, help="Of any one lumped loss.")] = None,
    max_span_loss_db: Annotated[float | None, typer.Option(min=0, help="Of each span, in all.")] = None,
    max_db_per_km: Annotated[float | None, typer.Option(min=0, help="Of each span's fibre.")] = None,
    min_launch_dbm: Annotated[float | None, typer.Option(help="Into each span.")] = None,
    max_launch_dbm: Annotated[float | None, typer.Option(help="Into each span.")] = None,
    sigmas: Annotated[float, typer.Option(min=0.1, help="A figure nearer to its limit than this is unknown.")] = 2.0,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help=".html or .csv [DIR/acceptance.html].")] = None,
) -> None:
    """Judge a link against limits. The exit status is 0 for pass, 1 for fail and 3 for unknown."""
    from dataclasses import astuple, fields

    from rxdsp.dashboard.console import aligned, show
    from rxdsp.profile import Profile
    from rxdsp.report.acceptance import Check, Limits, judge
    from rxdsp.report.html import render_acceptance
    from rxdsp.report.incidents import spreadsheet
    from rxdsp.report.names import title_of

    profile = Profile.load(folder)
    folder = folder if folder.is_dir() else folder.parent
    out = out or folder / "acceptance.html"
    if out.suffix.lower() not in (".html", ".htm", ".csv"):
        raise RxdspError(f"--out {out}: name a file that ends in .html or .csv")
    result = judge(
        profile, Limits(max_loss_db, max_span_loss_db, max_db_per_km, min_launch_dbm, max_launch_dbm), sigmas
    )
    show([*aligned(result.table), result.method, f"Acceptance: {result.verdict.upper()}"])
    if out.suffix.lower() == ".csv":
        write(out, spreadsheet([field.name for field in fields(Check)], map(astuple, result.checks)))
    else:
        write(out, render_acceptance(profile, title_of(profile, folder), result))
    raise typer.Exit(EXIT_STATUS[result.verdict])
