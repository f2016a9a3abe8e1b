"""`rxdsp report`."""

from pathlib import Path
from typing import Annotated

import typer

from rxdsp.cli._output import write
from rxdsp.errors import RxdspError


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out folder of a run.")],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="By default, DIR/report.html.")] = None,
    title: Annotated[str | None, typer.Option(help="By default, the link's name, or else the folder's.")] = None,
) -> None:
    """Write one self-contained HTML file to send to a colleague."""
    from rxdsp.dashboard.feeds import read_rejections
    from rxdsp.history.reader import HistoryReader
    from rxdsp.profile import Profile
    from rxdsp.report.html import render
    from rxdsp.report.names import title_of
    from rxdsp.result import HISTORY

    profile = Profile.load(folder)
    folder = folder if folder.is_dir() else folder.parent
    out = out or folder / "report.html"
    if out.suffix.lower() not in (".html", ".htm"):
        raise RxdspError(f"--out {out}: name a file that ends in .html")
    incidents = HistoryReader(folder / HISTORY).incidents() if (folder / HISTORY).exists() else profile.incidents
    write(out, render(profile, title or title_of(profile, folder), read_rejections(folder), incidents))
