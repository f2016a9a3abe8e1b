"""The entry point of a process that the hub starts. Its orders are one line of JSON on standard input."""

import gc
import json
import os
import signal
import sys
import threading
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO

from rxdsp.runtime.worker import loading, threads

PR_SET_PDEATHSIG = 1
# After each NumPy call, the thread that adds captures may wait this long for one that solves.
SWITCH_S = 0.0005


def _end_with_the_hub(lifeline: BinaryIO) -> None:
    """The pipe closes when the hub ends, however it ends."""
    lifeline.read()
    os._exit(0)


def _end_with_the_parent() -> None:
    """On Linux the kernel can also end a process that is frozen."""
    if sys.platform == "linux":
        import ctypes

        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, int(signal.SIGKILL))


def _join_the_hubs_group() -> None:
    """It started in a process group of its own (hub/supervisor.py), where Ctrl-Z would not reach it."""
    if sys.platform == "linux":
        with suppress(OSError):  # The hub has ended.
            os.setpgid(0, os.getpgid(os.getppid()))


def _read_orders() -> dict[str, Any]:
    # On Windows, a thread that waits on standard input itself blocks the loading of libraries.
    lifeline = os.fdopen(os.dup(0), "rb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    _end_with_the_parent()
    line = lifeline.readline()
    if not line.endswith(b"\n"):
        os._exit(0)
    orders = dict(json.loads(line))
    if "members" in orders:  # No thread may run yet: a new process would keep its locks, and not the thread.
        from rxdsp.runtime.worker.dividing import divide

        _load(orders["members"])
        orders = divide(orders["members"], orders["report"])
        _end_with_the_parent()
    _join_the_hubs_group()
    threading.Thread(target=_end_with_the_hub, args=(lifeline,), daemon=True).start()
    return orders


def _load(members: list[dict[str, Any]]) -> None:
    """All that they need. A stage that cannot start finds that out again, and tells the hub."""
    from rxdsp.config import parse_config
    from rxdsp.runtime.average import AVERAGE
    from rxdsp.runtime.chain import Chain

    with suppress(Exception):
        stages = dict.fromkeys(stage for member in members for stage in member["stages"] if stage != AVERAGE)
        Chain(list(stages), parse_config(members[0]["config"], Path(members[0]["folder"]))).warm_up()
        for module in ("runtime.worker.service", "runtime.worker.average", "monitor.averager"):
            import_module(f"rxdsp.{module}")
    gc.freeze()  # A collection would touch, and so copy, every page that the members share.


def _serve(orders: dict[str, Any]) -> int:
    import zmq

    from rxdsp.config import parse_config
    from rxdsp.errors import RxdspError
    from rxdsp.runtime.average import AVERAGE
    from rxdsp.runtime.worker.average import AverageWorker
    from rxdsp.runtime.worker.service import Assignment, Worker
    from rxdsp.runtime.worker.watchdog import Hung

    config, hub, slot = parse_config(orders["config"], Path(orders["folder"])), orders["hub"], orders["slot"]
    threads.allow_threads(orders["threads"])
    with zmq.Context() as context, suppress(Hung, RxdspError):  # The worker has told the hub why.
        if orders["stages"] == [AVERAGE]:
            threads.return_large_arrays()
            sys.setswitchinterval(SWITCH_S)
            AverageWorker(config, hub, slot).serve(context)
        else:
            Worker(config, Assignment(hub, tuple(orders["stages"]), slot, orders["secret"])).serve(context)
        return 0
    return 1


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches every process; the hub decides what follows.
    loading.begin()
    orders = _read_orders()
    # The computing thread may be stuck, so do not wait for the interpreter to wind down.
    os._exit(_serve(orders))


if __name__ == "__main__":
    main()
