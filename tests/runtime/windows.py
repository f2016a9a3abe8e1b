"""Two rules of Windows, simulated on Linux. As a script, it is the toy command line under the rule for files.

python windows.py PID run CONFIG ...
"""

import errno
import os
import runpy
import socket
import sys
from pathlib import Path

import psutil

from rxdsp import files

PATIENCE_S = 0.1  # For a file that a test holds on to, in place of the product's second.


def refuse_to_change_open_files(patch, holder_pid):
    """A file that the holder has open cannot be renamed, replaced or deleted. Returns the names refused so far."""
    refused = []

    def guarded(real):
        def call(*paths, **options):
            held = {Path(file.path) for file in psutil.Process(holder_pid).open_files()}
            for path in held & {Path(path).absolute() for path in paths}:
                refused.append(path.name)
                raise PermissionError(errno.EACCES, "Access is denied", str(paths[0]))
            return real(*paths, **options)

        return call

    for name in ("rename", "replace", "remove", "unlink"):
        patch(os, name, guarded(getattr(os, name)))
    return refused


def share_ports_on_request(monkeypatch):
    """Winsock's SO_REUSEADDR lets two servers have one port, as SO_REUSEPORT does here.

    Returns the sockets that asked for exclusive use.
    """
    real, exclusive = socket.socket.setsockopt, []

    def setsockopt(self, level, option, value):
        if option == socket.SO_EXCLUSIVEADDRUSE:
            exclusive.append(self)
        else:
            shares = (level, option) == (socket.SOL_SOCKET, socket.SO_REUSEADDR)
            real(self, level, socket.SO_REUSEPORT if shares else option, value)

    monkeypatch.setattr(socket, "SO_EXCLUSIVEADDRUSE", ~socket.SO_REUSEADDR, raising=False)
    monkeypatch.setattr(socket.socket, "setsockopt", setsockopt)
    return exclusive


if __name__ == "__main__":
    files.PATIENCE_S = PATIENCE_S
    refuse_to_change_open_files(setattr, int(sys.argv.pop(1)))
    runpy.run_path(str(Path(__file__).with_name("doubles.py")), run_name="__main__")
