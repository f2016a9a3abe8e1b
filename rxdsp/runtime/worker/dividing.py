"""One process that loads the libraries and the kernels, and then divides into the stages and the average. Linux only.

Loading is most of a short run's time, and each stage would do nearly the same. hub/brood.py is the other side.
"""

import ctypes
import json
import os
import time
from pathlib import Path
from typing import Any

# Fields of /proc/PID/stat after the command's name: where the command line begins and ends (proc_pid_stat(5)).
ARGUMENT_FIELDS = slice(45, 47)


def divide(members: list[dict[str, Any]], report: int) -> dict[str, Any]:
    """Returns in each new process, with its own entry of `members`, once that is a child of the hub.

    This one writes their pids to the descriptor `report`, and exits. If it is killed before that, they exit too.
    """
    loader, (told, tell), pids = os.getpid(), os.pipe(), list[int]()
    for member in members:
        if not (pid := os.fork()):
            os.close(report)
            os.close(tell)
            _relabel("+".join(member["stages"]))
            if not os.read(told, 1):
                os._exit(1)
            os.close(told)
            while os.getppid() == loader:
                time.sleep(0.002)
            return member
        pids.append(pid)
    os.write(report, json.dumps(pids).encode())
    os.write(tell, bytes(len(pids)))
    os._exit(0)


def _relabel(label: str) -> None:
    """Overwrite the last two words of the command line, so that the process list ends with the stage's name."""
    *_, room, old, _ = Path("/proc/self/cmdline").read_bytes().split(b"\0")
    end = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[ARGUMENT_FIELDS][1])
    size = len(room) + len(old) + 2
    if end and len(words := f"\0{label}\0".encode().rjust(size)) == size:
        ctypes.memmove(end - size, words, size)
