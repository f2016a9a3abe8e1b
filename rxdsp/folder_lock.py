"""The lock that a run holds on its folder. The system releases it however the run ends, so it is never stale."""

import sys
from pathlib import Path
from typing import BinaryIO

LOCK = ".lock"


def try_lock(stream: BinaryIO) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(stream.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True


def is_held(folder: Path) -> bool:
    """Whether a run has this folder now."""
    try:
        with (folder / LOCK).open("rb") as stream:
            return not try_lock(stream)
    except OSError:
        return False
