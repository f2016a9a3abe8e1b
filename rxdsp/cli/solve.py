"""`rxdsp solve`."""

from pathlib import Path
from typing import Annotated

import typer

from rxdsp.cli import Overrides
from rxdsp.errors import RxdspError


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out folder of a run.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new folder for the profile.")],
    overrides: Overrides = None,
) -> None:
    """Solve a stored run again, at another step or by another method."""
    from dataclasses import replace

    from rxdsp.config import parse_config
    from rxdsp.dashboard.console import show
    from rxdsp.incidents.overlay import with_incidents
    from rxdsp.monitor.solve_again import solve_again
    from rxdsp.runtime.store.checkpoint import read_run

    if (out / "profile.json").exists():
        raise RxdspError(f"{out} already holds a profile. Give another --out.")
    run = read_run(folder)
    profile = solve_again(run.state, parse_config(run.tables), parse_config(run.tables, overrides=overrides or []))
    profile = replace(profile, captures_rejected=run.counts.rejected)
    latest = {one["id"]: one for one in run.incidents}.values()
    profile = with_incidents(profile, [one for one in latest if one["state"] == "open"])
    try:
        profile.save(out)
    except OSError as error:
        raise RxdspError(f"Cannot write to {out}: {error.strerror}. Give another --out.") from None
    show(profile.summary().splitlines())
    typer.echo(f"The results are in {typer.format_filename(out)}")
