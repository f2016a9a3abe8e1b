"""rxdsp export"""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rxdsp.cli._output import write
from rxdsp.errors import RxdspError

if TYPE_CHECKING:
    from rxdsp.profile import Profile


def command(
    run: Annotated[Path, typer.Argument(help="A run's folder, or its profile.json.")],
    gnpy: Annotated[Path | None, typer.Option(help="The GNPy network file to write.")] = None,
    sor: Annotated[Path | None, typer.Option(help="The OTDR trace (.sor) to write.")] = None,
    fibre: Annotated[str, typer.Option(help="The fibre's type_variety in your equipment library.")] = "SSMF",
    amplifier: Annotated[str, typer.Option(help="The amplifiers' type_variety.")] = "std_medium_gain",
    pumps: Annotated[bool, typer.Option(help="Write a pumped span as a RamanFiber, or else with its net loss.")] = True,
) -> None:
    """Write the measured link as a GNPy network, or its profile as an OTDR trace."""
    from rxdsp.formats.otdr.sor_export import to_sor
    from rxdsp.profile import Profile

    if not (gnpy or sor):
        raise RxdspError("Say what to write: --gnpy network.json, --sor trace.sor, or both.")
    profile = Profile.load(run)
    if gnpy:
        _write_network(profile, gnpy, fibre, amplifier, pumps)
    if sor:
        write(sor, to_sor(profile))
    for warning in profile.warnings:
        print(f"Warning: {warning}")


def _write_network(profile: "Profile", path: Path, fibre: str, amplifier: str, pumps: bool) -> None:
    from rxdsp.formats.gnpy import network, pump_gains_db

    write(path, json.dumps(network(profile, fibre, amplifier, pumps), indent=1))
    print(f"Not measured, and so assumed: fibre {fibre}, amplifiers {amplifier}, no connector loss.")
    if pumps and any(map(pump_gains_db, profile.spans)):
        print("Each pump is one line that gives the measured gain. GNPy needs --sim-params for it; or use --no-pumps.")
    if left := [kind for kind in ("pdl", "filter", "echo") if any(event["kind"] == kind for event in profile.events)]:
        print(f"Left out, since a GNPy network has no place for them: {', '.join(left)} events.")
