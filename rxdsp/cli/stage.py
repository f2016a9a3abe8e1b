"""`rxdsp stage`."""

import os
from typing import Annotated

import typer

from rxdsp.cli import Overrides
from rxdsp.cli._running import ConfigFile


def command(
    name: Annotated[
        str,
        typer.Argument(metavar="NAME", help="resample, dispersion, frequency, polarisation, phase, reload or ppe."),
    ],
    config: ConfigFile,
    overrides: Overrides = None,
) -> None:
    """Run one stage, on any host, for the run at runtime.hub. It waits for that run, and ends with it."""
    from rxdsp.runtime.worker.threads import ONE_THREAD

    for variable, value in ONE_THREAD.items():  # Before NumPy loads.
        os.environ.setdefault(variable, value)

    from rxdsp.config import load_config
    from rxdsp.runtime.worker.remote import join

    join(name, load_config(config, overrides or ()))
