"""The dashboard as a child of a run."""

import json
import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from rxdsp.config.publishing import Dashboard
from rxdsp.ending import ending_safely
from rxdsp.errors import RxdspError

EXIT_S = 5


@contextmanager
def serve(settings: Dashboard, address: str) -> Iterator[str]:
    """Serve the stream at `address` from a process of its own, and yield the page's URL.

        if config.dashboard.port is not None:
            url = stack.enter_context(serve(config.dashboard, publisher.local_address))

    RxdspError is raised at once for a port in use, a missing extra or a missing token. The process ends with
    the block, or with this process however it dies. Leave the block after publishing the last health message.
    """
    command = [sys.executable, "-P", "-c", f"from {__name__} import child; child()"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdin and process.stdout
        try:
            print(json.dumps([settings.model_dump(mode="json"), address]), file=process.stdin, flush=True)
            answer = json.loads(process.stdout.readline() or '{"error": "The dashboard stopped as it started."}')
            if "error" in answer:
                raise RxdspError(answer["error"])
            yield answer["url"]
        finally:
            process.stdin.close()
            try:
                process.wait(EXIT_S)
            except subprocess.TimeoutExpired:
                process.kill()


@ending_safely()
def child() -> None:
    """Serve until standard input closes, which the system sees to even if the parent is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the run drains on Ctrl-C, and the page should show that
    from rxdsp.dashboard.server import open_dashboard

    lifeline = os.fdopen(os.dup(0))  # on Windows, waiting on standard input itself blocks later imports
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    tables, address = json.loads(lifeline.readline())
    try:
        with open_dashboard(Dashboard(**tables), address) as url:
            print(json.dumps({"url": url}), flush=True)
            lifeline.read()
    except RxdspError as error:
        print(json.dumps({"error": str(error)}), flush=True)
