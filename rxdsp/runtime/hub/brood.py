"""The first start of a run's processes on Linux, where one process loads and then divides (worker/dividing.py).

The hub adopts the new processes as that one exits, so they are its children like any that it starts. Whatever goes
wrong counts as one failed start of each, and they are then started one by one.
"""

import ctypes
import json
import os
import signal
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress

PR_SET_CHILD_SUBREAPER = 36


def adopt_orphans(is_on: bool) -> bool:
    """False if the system cannot."""
    return sys.platform == "linux" and not ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, int(is_on), 0, 0, 0)


class Brood:
    """`start(report)` starts the loader, and hands it that descriptor. The hub must `adopt_orphans` already."""

    def __init__(self, start: Callable[[int], "subprocess.Popen[bytes]"], count: int) -> None:
        self._report, theirs = os.pipe()
        try:
            self.loader = start(theirs)
        except OSError:
            self._end_loading()
            raise
        finally:
            os.close(theirs)
        os.set_blocking(self._report, False)
        self.members, self._is_loading = [Member(self) for _ in range(count)], True

    def _end_loading(self) -> None:
        adopt_orphans(False)
        os.close(self._report)

    def look(self) -> None:
        """Once the loader has ended, each member has a process of its own, or has ended with it."""
        if not self._is_loading or (status := self.loader.poll()) is None:
            return
        pids = []
        with suppress(OSError, ValueError):
            pids = json.loads(os.read(self._report, 1 << 16))
        self._is_loading = False
        self._end_loading()
        for index, member in enumerate(self.members):
            member.own_pid, member.status = (pids[index], None) if pids else (None, status)

    def on_reaped(self) -> None:
        """All share the loader's standard input, and end when it closes."""
        if all(member.status is not None for member in self.members) and self.loader.stdin:
            self.loader.stdin.close()


class Member:
    """As much of `subprocess.Popen` as the supervisor needs. Until it has a process of its own, it is the loader."""

    def __init__(self, brood: Brood) -> None:
        self.brood = brood
        self.own_pid: int | None = None
        self.status: int | None = None

    @property
    def pid(self) -> int:
        return self.own_pid or self.brood.loader.pid

    def poll(self, waits: bool = False) -> int | None:
        self.brood.look()
        if self.own_pid and self.status is None:
            pid, status = os.waitpid(self.own_pid, 0 if waits else os.WNOHANG)
            self.status = os.waitstatus_to_exitcode(status) if pid else None
        return self.status

    def kill(self) -> None:
        self.brood.loader.kill()
        self.brood.loader.wait()
        if self.poll() is None:
            os.kill(self.pid, signal.SIGKILL)

    def wait(self) -> None:
        self.brood.loader.wait()
        self.poll(waits=True)
        self.brood.on_reaped()
