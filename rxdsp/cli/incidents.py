"""`rxdsp incidents`."""

import json
import time
from pathlib import Path
from typing import Annotated

import typer

from rxdsp.cli._output import write
from rxdsp.errors import RxdspError

REPLY_S = 30.0


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out folder of a run.")],
    changes: Annotated[bool, typer.Option("--changes", help="List every change, and not only the last.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a table for a spreadsheet.")] = None,
    acknowledge: Annotated[str | None, typer.Option(metavar="ID", help="Tell the running run that it is seen.")] = None,
    comment: Annotated[str, typer.Option(help="Goes with --acknowledge.")] = "",
) -> None:
    """List a run's incidents, the latest first, or acknowledge one."""
    from rxdsp.dashboard.console import show
    from rxdsp.history.reader import HistoryReader
    from rxdsp.report.incidents import headline, incidents_csv, utc
    from rxdsp.result import HISTORY

    if comment and not acknowledge:
        raise RxdspError("--comment goes with an incident. Add --acknowledge ID.")
    if not (folder / HISTORY).exists():
        raise RxdspError(f"{folder} holds no {HISTORY}. Give the --out folder of `rxdsp run` or `rxdsp batch`.")
    if acknowledge:
        _acknowledge(folder, acknowledge, comment)
    incidents = HistoryReader(folder / HISTORY).incidents(every_change=changes)
    if csv:
        write(csv, incidents_csv(incidents))
    elif as_json:
        print(json.dumps(incidents))
    else:
        show([f"{utc(one['time_unix_s'])}  {headline(one)}" for one in incidents] or ["No incidents."])


def _acknowledge(folder: Path, identity: str, comment: str) -> None:
    from rxdsp.incidents.incident import check_comment
    from rxdsp.runtime.observe.status import OVER, read_status
    from rxdsp.transport.stream import Health, Reply
    from rxdsp.transport.subscriber import Subscriber

    check_comment(comment)
    status = read_status(folder)
    if status["state"] in (*OVER, "killed") or "addresses" not in status:
        raise RxdspError(f"No run is live in {folder}, and only one that is can acknowledge. Start it with --resume.")
    deadline_s, sent = time.monotonic() + REPLY_S, None
    with Subscriber(status["addresses"].get("local") or status["addresses"]["publish"], ("health", "reply")) as run:
        while message := run.receive(max(deadline_s - time.monotonic(), 0)):
            if isinstance(message, Health) and sent is None:
                sent = run.send("acknowledge", incident=identity[:64], comment=comment)
            elif isinstance(message, Reply) and message.id == sent:
                if message.error:
                    raise RxdspError(message.error)
                return
    raise RxdspError("The run has not answered. Acknowledge on the host that it runs on, or on its page.")
