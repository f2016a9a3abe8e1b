"""The entry point of a process that the hub starts. Its orders are one line of JSON on standard input."""

import json
import os
import signal
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from rxdsp.runtime.worker import loading

PR_SET_PDEATHSIG = 1


def _end_with_the_hub(lifeline: BinaryIO) -> None:
    """The pipe closes when the hub ends, however it ends."""
    lifeline.read()
    os._exit(0)


def _read_orders() -> dict[str, Any]:
    # On Windows, a thread that waits on standard input itself blocks the loading of libraries.
    lifeline = os.fdopen(os.dup(0), "rb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    if sys.platform == "linux":  # The kernel can also end a process that is frozen.
        import ctypes

        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, int(signal.SIGKILL))
    line = lifeline.readline()
    if not line.endswith(b"\n"):
        os._exit(0)
    threading.Thread(target=_end_with_the_hub, args=(lifeline,), daemon=True).start()
    return dict(json.loads(line))


def _serve(orders: dict[str, Any]) -> int:
    import zmq

    from rxdsp.config import parse_config
    from rxdsp.errors import RxdspError
    from rxdsp.runtime.average import AVERAGE
    from rxdsp.runtime.worker.average import AverageWorker
    from rxdsp.runtime.worker.service import Assignment, Worker
    from rxdsp.runtime.worker.watchdog import Hung

    config, hub, slot = parse_config(orders["config"], Path(orders["folder"])), orders["hub"], orders["slot"]
    with zmq.Context() as context, suppress(Hung, RxdspError):  # The worker has told the hub why.
        if orders["stages"] == [AVERAGE]:
            AverageWorker(config, hub, slot).serve(context)
        else:
            Worker(config, Assignment(hub, tuple(orders["stages"]), slot, orders["secret"])).serve(context)
        return 0
    return 1


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches every process; the hub decides what follows.
    orders = _read_orders()
    loading.begin()
    # The computing thread may be stuck, so do not wait for the interpreter to wind down.
    os._exit(_serve(orders))


if __name__ == "__main__":
    main()
