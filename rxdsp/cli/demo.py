"""`rxdsp demo`."""

import itertools
import json
import os
import socket
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rxdsp.cli import Overrides
from rxdsp.errors import RxdspError

if TYPE_CHECKING:
    from rxdsp.config import Config

LIVE = (
    "simulation.captures=0",
    "simulation.period_s=1.5",
    "simulation.losses=[{z_km=72.0, loss_db=1.5}, {z_km=118.0, loss_db=2.5, appears_after=12, clears_after=28}]",
    "simulation.ageing=[{span=1, db_per_km=0.03, appears_after=36, clears_after=52}]",
    "simulation.launch_changes=[{span=2, change_db=1.5, appears_after=60, clears_after=76}]",
    "simulation.cuts=[{appears_after=84, clears_after=96}]",
    "runtime.history_s=0",
    "route={name='Demo link', sites=['West', 'Hut A', 'Hut B', 'East'], slack=1.02}",
    "route.landmarks=[{name='River bridge', z_km=114.7}]",
)


def _unused_folder() -> Path:
    names = itertools.chain(["rxdsp-demo"], (f"rxdsp-demo-{number}" for number in itertools.count(2)))
    return next(Path(name) for name in names if not Path(name).exists())


def _can_open_windows() -> bool:
    has_screen = sys.platform != "linux" or "DISPLAY" in os.environ or "WAYLAND_DISPLAY" in os.environ
    return has_screen and sys.stdout.isatty()


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def _open_page(port: int) -> None:
    """Start the browser once the page is there."""
    for _ in range(300):
        with suppress(OSError), socket.create_connection(("127.0.0.1", port), timeout=1):
            typer.launch(f"http://127.0.0.1:{port}/")
            return
        time.sleep(0.2)


def _hidden(config: "Config") -> list[str]:
    """What the simulator does, to set beside what is found."""
    if not (bench := config.simulation):
        return []
    faults = [
        *((one, f"a loss of {one.loss_db:g} dB at {one.z_km:g} km") for one in bench.losses),
        *((one, f"{one.db_per_km:g} dB/km more along span {one.span}") for one in bench.ageing),
        *((one, f"{one.change_db:+g} dB of launch into span {one.span}") for one in bench.launch_changes),
        *((one, "a cut fibre") for one in bench.cuts),
    ]
    return [
        f"  {what}"
        + (f" after capture {fault.appears_after}" if fault.appears_after else "")
        + (f", gone after capture {fault.clears_after}" if fault.clears_after else "")
        for fault, what in faults
    ]


def command(
    live: Annotated[
        bool, typer.Option("--live", help="Run until Ctrl-C, on the live page, through four faults.")
    ] = False,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="By default, a new folder rxdsp-demo.")] = None,
    overrides: Overrides = None,
) -> None:
    """Find a hidden loss on a simulated three-span link, with no files or instruments."""
    from rxdsp.cli._running import summarise
    from rxdsp.config import load_config
    from rxdsp.dashboard.console import show, text_plot
    from rxdsp.profile import Profile
    from rxdsp.runtime.run import run
    from rxdsp.sim.export import EXAMPLE

    out = out or _unused_folder()
    if out.is_dir() and any(out.iterdir()):
        raise RxdspError(f"{out} is not empty. Give another --out folder, or none to have a new one made.")
    settings = [f"signal.reference={json.dumps(str(out.resolve() / 'pattern.npy'), ensure_ascii=False)}"]
    if live:
        from rxdsp.dashboard.app import plotly_script

        plotly_script()  # name a missing extra before anything is written
        settings += [*LIVE, f"dashboard.port={_free_port()}"]
    config = load_config(EXAMPLE, [*settings, *(overrides or ())])
    show([f"Simulating {config.link.length_km:g} km of fibre. Hidden from the estimator:", *_hidden(config)])
    if config.dashboard.port and _can_open_windows():
        threading.Thread(target=_open_page, args=(config.dashboard.port,), daemon=True).start()
    summarise(lambda: run(config, (), out), out)
    show([*text_plot(Profile.load(out)), f"The plot is {out / 'profile.png'}"])
    if not live:
        show(["For the live page, with faults that come and go: rxdsp demo --live"])
        if _can_open_windows():
            typer.launch(str(out / "profile.png"))
