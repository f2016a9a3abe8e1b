"""`rxdsp run`."""

from typing import Annotated

import typer

from rxdsp.cli import Overrides
from rxdsp.cli._running import Captures, ConfigFile, Out, Overwrite, Resume, summarise


def command(
    config: ConfigFile,
    out: Out,
    captures: Captures = None,
    overrides: Overrides = None,
    in_process: Annotated[bool, typer.Option("--in-process", help="Run every stage in this one process.")] = False,
    resume: Resume = False,
    overwrite: Overwrite = False,
) -> None:
    """Turn captures into a power profile."""
    from rxdsp.config import load_config
    from rxdsp.runtime.run import run

    settings = load_config(config, overrides or ())
    summarise(lambda: run(settings, captures or (), out, in_process, resume, overwrite), out)
