"""`rxdsp report`."""

from pathlib import Path
from typing import Annotated

import typer

from rxdsp.errors import RxdspError


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out folder of a run.")],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="By default, DIR/report.html.")] = None,
    title: Annotated[str | None, typer.Option(help="By default, the folder's name.")] = None,
) -> None:
    """Write one self-contained HTML file to send to a colleague."""
    from rxdsp.dashboard.feeds import read_rejections
    from rxdsp.files import write_atomically
    from rxdsp.profile import Profile
    from rxdsp.report.html import render

    profile = Profile.load(folder)
    folder = folder if folder.is_dir() else folder.parent
    out = out or folder / "report.html"
    if out.suffix.lower() not in (".html", ".htm"):
        raise RxdspError(f"--out {out}: name a file that ends in .html")
    page = render(profile, title or folder.resolve().name, read_rejections(folder))
    try:
        write_atomically(out, page.encode(errors="replace"))
    except OSError as error:
        raise RxdspError(f"Cannot write {out}: {error.strerror}. Choose another place with --out.") from None
    typer.echo(f"Wrote {typer.format_filename(out)}")
