"""`rxdsp baselines`."""

from pathlib import Path
from typing import Annotated

import typer

from rxdsp.cli._commanding import command_run
from rxdsp.errors import RxdspError


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out folder of a run.")],
    use: Annotated[str | None, typer.Option(metavar="NAME", help="Have the live run judge the link by it.")] = None,
) -> None:
    """List the baselines that a run has had, the newest first, or go back to one."""
    from rxdsp.dashboard.console import show
    from rxdsp.history.baselines import kept_names

    if not folder.is_dir():
        raise RxdspError(f"There is no folder {folder}. Give the --out folder of a run.")
    if use:
        command_run(folder, "use-baseline", baseline=use[:200])
    show([f"The baseline is now {use}."] if use else kept_names(folder) or ["No baseline has been kept."])
