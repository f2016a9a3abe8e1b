"""`rxdsp watch`."""

from pathlib import Path
from typing import Annotated

import typer

SILENT_S = 10.0


def command(
    address: Annotated[str, typer.Argument(metavar="ADDRESS", help="The stream address that the run prints.")],
    topic: Annotated[
        list[str] | None,
        typer.Option(help="profile, events, incident, capture or health; repeat it. By default, all."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one line of JSON a message.")] = False,
    follow: Annotated[bool, typer.Option("--follow", help="When the run ends, wait for the next.")] = False,
    keys: Annotated[Path | None, typer.Option(help="A folder from `rxdsp keys`, for a run on another host.")] = None,
) -> None:
    """Show a run's profiles, incidents, captures and health as they come."""
    from contextlib import suppress

    from rxdsp.dashboard.console import StreamPrinter, json_line, show
    from rxdsp.transport.stream import Health
    from rxdsp.transport.subscriber import TOPICS, Subscriber

    wanted, narrator, silent = set(topic or TOPICS), StreamPrinter(), False
    with suppress(KeyboardInterrupt), Subscriber(address, wanted | {"health"}, keys) as subscriber:
        typer.echo(f"Watching {subscriber.address}. Ctrl-C stops.", err=True)
        while True:
            message = subscriber.receive(SILENT_S)
            if message is None and not silent:
                cause = "The run there is silent" if subscriber.connected else "No run answers there"
                typer.echo(f"{cause}. Still trying.", err=True)
            silent = message is None
            if message and message.topic in wanted:
                show([json_line(message)] if as_json else narrator.lines(message), urgent=message.topic == "incident")
            if isinstance(message, Health) and message.ended and not follow:
                raise typer.Exit(int(message.state == "failed"))
