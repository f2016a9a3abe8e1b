"""What the commands that change a live run share."""

import time
from pathlib import Path

from rxdsp.errors import RxdspError

REPLY_S = 60.0


def command_run(folder: Path, name: str, **arguments: str) -> None:
    """Send a command to the run in a folder, and wait until it is carried out. Raises RxdspError if it is not."""
    from rxdsp.runtime.observe.status import OVER, read_status
    from rxdsp.transport.stream import Health, Reply
    from rxdsp.transport.subscriber import Subscriber

    status = read_status(folder)
    if status["state"] in (*OVER, "killed") or "addresses" not in status:
        raise RxdspError(f"No run is live in {folder}, and only one that is takes commands. Start it with --resume.")
    deadline_s, sent = time.monotonic() + REPLY_S, None
    with Subscriber(status["addresses"].get("local") or status["addresses"]["publish"], ("health", "reply")) as run:
        while message := run.receive(max(deadline_s - time.monotonic(), 0)):
            if isinstance(message, Health) and sent is None:
                sent = run.send(name, via="the command line", **arguments)
            elif isinstance(message, Reply) and message.id == sent:
                if message.error:
                    raise RxdspError(message.error)
                return
    raise RxdspError("The run has not answered. Try on the host that it runs on, or on its page.")
