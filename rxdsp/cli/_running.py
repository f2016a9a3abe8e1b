"""What the commands that fill a folder share."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from rxdsp.profile import Profile

ConfigFile = Annotated[Path, typer.Argument(metavar="CONFIG", help="The TOML config.")]
Captures = Annotated[
    list[Path] | None,
    typer.Argument(metavar="[CAPTURE]...", help="Files or folders. With none, the source is the config's."),
]
Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder for the results.")]
Resume = Annotated[bool, typer.Option("--resume", help="Continue the run in DIR, if there is one.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the results in DIR.")]


def summarise(work: Callable[[], "Profile"], out: Path) -> None:
    """Do the work and print its summary. The exit status is 1 if no capture was used."""
    from rxdsp.dashboard.console import show

    try:
        profile = work()
    except KeyboardInterrupt:
        print("Interrupted. The last checkpoint is intact; --resume continues from it.", file=sys.stderr)
        raise typer.Exit(130) from None
    if not profile.captures_used:
        raise typer.Exit(1)
    show([f"{profile.summary()}\nThe results are in {out}"])
