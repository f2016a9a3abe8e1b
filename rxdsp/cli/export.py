"""rxdsp export"""

import json
from pathlib import Path
from typing import Annotated

import typer

from rxdsp.errors import RxdspError


def command(
    run: Annotated[Path, typer.Argument(help="A run's folder, or its profile.json.")],
    gnpy: Annotated[Path, typer.Option(help="The GNPy network file to write.")],
    fibre: Annotated[str, typer.Option(help="The fibre's type_variety in your equipment library.")] = "SSMF",
    amplifier: Annotated[str, typer.Option(help="The amplifiers' type_variety.")] = "std_medium_gain",
) -> None:
    """Write the measured spans and losses as a GNPy network."""
    from rxdsp.files import write_atomically
    from rxdsp.formats.gnpy import network
    from rxdsp.profile import Profile

    profile = Profile.load(run)
    try:
        write_atomically(gnpy, json.dumps(network(profile, fibre, amplifier), indent=1))
    except OSError as error:
        raise RxdspError(f"Cannot write {gnpy}: {error.strerror}. Choose another path.") from None
    print(f"Wrote {gnpy}. Not measured, and so assumed: fibre {fibre}, amplifiers {amplifier}, no connector loss.")
    for warning in profile.warnings:
        print(f"Warning: {warning}")
