"""rxdsp emulate"""

import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from rxdsp.cli import Overrides

_USAGE = (
    "Type: loss KM DB, age SPAN DB_PER_KM, amplifier SPAN DB, cut, splice, clear, stall, short, disconnect, "
    "trigger on|off, or quit. The control port takes the same."
)


def command(
    config_path: Annotated[Path, typer.Argument(metavar="CONFIG", help="The link, and [simulation] for its truth.")],
    port: Annotated[int, typer.Option(min=0, max=65531, help="The first of five ports; 0 takes free ones.")] = 5025,
    overrides: Overrides = None,
    host: Annotated[str, typer.Option(help="The IPv4 address to listen on. There is no password.")] = "127.0.0.1",
) -> None:
    """Serve an emulated AWG and three scopes on this computer, joined by the simulated link."""
    from rxdsp.config import load_config
    from rxdsp.instruments.emulator.bench import EmulatedBench

    with EmulatedBench(load_config(config_path, overrides or ()), port, host) as bench, suppress(KeyboardInterrupt):
        for name, server in bench.servers.items():
            print(f"{name:10} {server.address}")
        print(_USAGE, flush=True)
        for line in sys.stdin or ():
            if line.strip().lower() == "quit":
                return
            refusal = bench.control.typed(line)
            print(f"Refused: {refusal}. {_USAGE}" if refusal else "Done.", flush=True)
        while True:  # no keyboard, as under a service manager
            time.sleep(3600)
