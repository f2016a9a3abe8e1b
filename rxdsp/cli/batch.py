"""`rxdsp batch`."""

from typing import Annotated

import typer

from rxdsp.cli import Overrides
from rxdsp.cli._running import Captures, ConfigFile, Out, Overwrite, Resume, summarise


def command(
    config: ConfigFile,
    out: Out,
    captures: Captures = None,
    overrides: Overrides = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler. The default is a cluster on this host.")
    ] = None,
    workers: Annotated[int | None, typer.Option(min=1, help="Processes in the cluster on this host.")] = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
) -> None:
    """Turn an archive of captures into a power profile, on a Dask cluster."""
    from rxdsp.config import load_config
    from rxdsp.runtime.batch import batch

    settings = load_config(config, overrides or ())
    summarise(lambda: batch(settings, captures or (), out, scheduler, workers, resume, overwrite), out)
