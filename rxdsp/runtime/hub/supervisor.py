"""Starting, restarting and ending the processes on the hub's own host."""

import json
import os
import signal
import subprocess
import sys
import threading
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from rxdsp.config import Config
from rxdsp.errors import RxdspError
from rxdsp.runtime.clock import Every
from rxdsp.runtime.hub.brood import Brood, Member, adopt_orphans
from rxdsp.runtime.settings import given_tables
from rxdsp.runtime.worker.threads import child_environment
from rxdsp.runtime.worker.watchdog import PATIENCE

CHILD_COMMAND = [sys.executable, "-P", "-m", "rxdsp.runtime.worker.child"]
MAX_FAILED_STARTS = 12
WORKING_CPU_SHARE = 0.02  # More than threads that only wait for the interpreter lock use.


@contextmanager
def sparing_children_ctrl_c() -> Iterator[None]:
    """A process started inside inherits a mask, so Ctrl-C cannot reach it even while it starts."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        yield


def _hand_over(process: "subprocess.Popen[bytes]", line: bytes) -> None:
    with suppress(OSError, ValueError):  # It has died already, which the supervisor will see.
        assert process.stdin
        process.stdin.write(line)


def _spawn(labels: list[str], orders: dict[str, Any], kept: tuple[int, ...] = ()) -> "subprocess.Popen[bytes]":
    environment = os.environ | child_environment() | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    command = [*CHILD_COMMAND, *labels]  # The labels are for whoever reads the process list.
    flags = getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0)  # Windows' way to keep Ctrl-C from a child.
    # A child that is frozen before it can ask to end with the hub is then in an orphaned group, which the kernel wakes.
    group = 0 if sys.platform == "linux" else None
    with sparing_children_ctrl_c():
        process = subprocess.Popen(
            command, 0, stdin=subprocess.PIPE, env=environment, creationflags=flags, pass_fds=kept, process_group=group
        )
    # A long config fills the pipe, and the hub must not wait for a child that is slow to read it.
    threading.Thread(target=_hand_over, args=(process, json.dumps(orders).encode() + b"\n"), daemon=True).start()
    return process


def _ending(status: int) -> str:
    if status >= 0:
        return f"exited with status {status}"
    return f"was ended by signal {-status} ({signal.strsignal(-status)})"


@dataclass(eq=False)
class Child:
    """One place in the layout, and the process that fills it now. Each new process gets a new `slot`.

    `process` may be only a launcher, as a virtual environment's python.exe is on Windows. The interpreter that it
    starts ends with it, and gives its own `worker_pid` when it joins.
    """

    stages: tuple[str, ...]
    process: "subprocess.Popen[bytes] | Member | None" = None
    slot: str = ""
    since_s: float = 0.0
    worker_pid: int | None = None
    failed_starts: int = 0
    killed_for: str = ""
    cpu_s: float = 0.0
    worked_s: float = 0.0

    @property
    def label(self) -> str:
        return "+".join(self.stages)

    @property
    def pid(self) -> int | None:
        process = self.process  # Another thread may be replacing it.
        return (self.worker_pid or process.pid) if process else None

    def _watched(self) -> list[psutil.Process]:
        if not self.process:
            return []
        if self.worker_pid:
            return [psutil.Process(self.worker_pid)]
        started = psutil.Process(self.process.pid)
        return [started, *started.children(recursive=True)]

    def note_work(self, now_s: float, least_cpu_s: float) -> None:
        with suppress(psutil.Error):
            cpu_s = sum(sum(process.cpu_times()[:2]) for process in self._watched())
            if cpu_s > self.cpu_s + least_cpu_s:
                self.cpu_s, self.worked_s = cpu_s, now_s

    def begin(self, now_s: float) -> dict[str, Any]:
        """For a new process. Returns those of its orders that are its own."""
        self.slot, self.since_s, self.worker_pid, self.killed_for, self.cpu_s = uuid.uuid4().hex, now_s, None, "", 0.0
        self.failed_starts += 1  # Until it says that it is ready.
        return {"stages": self.stages, "slot": self.slot}

    def join(self, worker_pid: int) -> None:
        self.worker_pid, self.cpu_s = worker_pid, 0.0  # The sum so far may include a launcher's time.

    def kill(self, reason: str) -> None:
        if self.process and not self.killed_for:
            self.killed_for = reason
            self.process.kill()

    def reap(self) -> None:
        if self.process:
            self.process.wait()
        if self.process and not isinstance(self.process, Member) and self.process.stdin:
            self.process.stdin.close()
        self.process, self.slot = None, ""


class Supervisor:
    """Each process may use so many `threads`. On Linux it ends with the thread that started it, in `tend`."""

    def __init__(self, config: Config, hub: str, layout: list[tuple[str, ...]], threads: int = 1) -> None:
        self.children = [Child(group) for group in layout for _ in range(config.runtime.processes(group))]
        self._orders = {"config": given_tables(config), "folder": str(Path.cwd()), "hub": hub, "threads": threads}
        self._orders["secret"] = uuid.uuid4().hex
        self._runtime, self._looks = config.runtime, Every(config.runtime.silence_s / 10)

    def child(self, slot: object) -> Child | None:
        return next((child for child in self.children if slot and child.slot == slot and not child.killed_for), None)

    def excuses(self, child: Child, silent_s: float, now_s: float) -> bool:
        """A process that is using the CPU is not frozen: a long call or a loaded host is keeping it quiet."""
        return now_s - child.worked_s < self._runtime.silence_s and silent_s < self._runtime.stage_timeout_s

    def tend(self, now_s: float) -> Iterator[tuple[Child, str]]:
        """Start what is not running. Yields each child that has ended, with how."""
        for child in self.children if self._looks.due() else ():
            child.note_work(now_s, WORKING_CPU_SHARE * self._runtime.silence_s)
        for child in self.children:
            if child.process is None:
                if now_s >= child.since_s:
                    self._start(child, now_s)
            elif (status := child.process.poll()) is not None:
                how = child.killed_for or _ending(status)
                yield child, how
                self._schedule_restart(child, how, now_s)
            elif not child.worker_pid and self._is_late(child, now_s):
                child.kill("did not start in time")

    def _is_late(self, child: Child, now_s: float) -> bool:
        """Each failed start earns more time, in case a slow disk is the cause."""
        waited_s, limit_s = now_s - child.since_s, PATIENCE * self._runtime.silence_s * child.failed_starts
        return waited_s > limit_s and not self.excuses(child, waited_s, now_s)

    def start_together(self, now_s: float, *others: "Supervisor") -> None:
        """Where the system allows it, one process loads for the children of all. Any other start is left to `tend`."""
        children = [(child, one._orders) for one in (self, *others) for child in one.children if not child.process]
        if len(children) < 2 or not adopt_orphans(True):
            return
        members = [orders | child.begin(now_s) for child, orders in children]
        labels = ["+".join(child.label for child, _ in children), "loading"]

        def start(report: int) -> "subprocess.Popen[bytes]":
            return _spawn(labels, {"members": members, "report": report}, (report,))

        with suppress(OSError):  # Each is then started by itself, which says why it cannot be.
            for (child, _), member in zip(children, Brood(start, len(members)).members, strict=True):
                child.process = member

    def _start(self, child: Child, now_s: float) -> None:
        try:
            child.process = _spawn([child.label], self._orders | child.begin(now_s))
        except OSError as error:
            self._schedule_restart(child, f"could not be started: {error.strerror}", now_s)

    def _schedule_restart(self, child: Child, how: str, now_s: float) -> None:
        child.reap()
        child.since_s = now_s + 0.1 * child.failed_starts
        if child.failed_starts >= MAX_FAILED_STARTS:
            raise RxdspError(
                f"The {child.label} stage failed to start {child.failed_starts} times in a row; last, it {how}. "
                "Check the free memory and the installation, or try --in-process."
            )

    def close(self) -> None:
        """The processes hold nothing that the hub lacks, so they are simply killed."""
        for child in self.children:
            child.kill("was no longer needed")
        for child in self.children:
            child.reap()
