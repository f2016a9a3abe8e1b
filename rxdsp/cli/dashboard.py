"""rxdsp dashboard"""

from pathlib import Path
from typing import Annotated

import typer


def command(
    sources: Annotated[
        list[str], typer.Argument(metavar="ADDRESS|DIR...", help="Each run's stream address, or its folder.")
    ],
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes any free port.")] = 8050,
    host: Annotated[str, typer.Option(help="Any but loopback needs RXDSP_DASHBOARD_TOKEN.")] = "127.0.0.1",
    otdr: Annotated[list[Path] | None, typer.Option(help="An OTDR trace to overlay; repeat it for each span.")] = None,
    keys: Annotated[Path | None, typer.Option(help="A folder from `rxdsp keys`, for a run on another host.")] = None,
) -> None:
    """Show a live or finished run in the browser, or many, worst first."""
    import signal
    import time
    from contextlib import suppress

    from rxdsp.config.publishing import Dashboard
    from rxdsp.dashboard.server import open_dashboard

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    settings = Dashboard(port=port, host=host, otdr=tuple(otdr or ()))
    with suppress(KeyboardInterrupt), open_dashboard(settings, sources, keys) as url:
        print(f"Dashboard at {url} (Ctrl-C stops it)", flush=True)
        while True:
            time.sleep(1)
