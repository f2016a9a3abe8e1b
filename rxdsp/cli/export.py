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
    pumps: Annotated[bool, typer.Option(help="Write a pumped span as a RamanFiber, or else with its net loss.")] = True,
) -> None:
    """Write the measured spans, losses and pumps as a GNPy network."""
    from rxdsp.files import write_atomically
    from rxdsp.formats.gnpy import network
    from rxdsp.profile import Profile

    profile = Profile.load(run)
    try:
        write_atomically(gnpy, json.dumps(network(profile, fibre, amplifier, pumps), indent=1))
    except OSError as error:
        raise RxdspError(f"Cannot write {gnpy}: {error.strerror}. Choose another path.") from None
    print(f"Wrote {gnpy}. Not measured, and so assumed: fibre {fibre}, amplifiers {amplifier}, no connector loss.")
    if pumps and any(span.get("raman_gain_db") for span in profile.spans):
        print("Each pump is one line that gives the measured gain. GNPy needs --sim-params for it; or use --no-pumps.")
    if left := [kind for kind in ("pdl", "filter", "echo") if any(event["kind"] == kind for event in profile.events)]:
        print(f"Left out, since a GNPy network has no place for them: {', '.join(left)} events.")
    for warning in profile.warnings:
        print(f"Warning: {warning}")
