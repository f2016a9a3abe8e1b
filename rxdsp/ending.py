"""Ending the process while one of its threads may still be computing."""

import atexit
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress


@contextmanager
def ending_safely() -> Iterator[None]:
    """For the whole of a program: its exit status survives a computation that had to be abandoned.

    As the interpreter winds down it ends each daemon thread that wakes, and one that wakes inside C++, such as
    SciPy's FFT, aborts the process. So while there is such a thread, the process leaves before that step.
    """
    status, earlier = 1, set(threading.enumerate())

    def leave() -> None:
        if any(thread.daemon for thread in set(threading.enumerate()) - earlier):
            for stream in filter(None, (sys.stdout, sys.stderr)):
                with suppress(OSError, ValueError):
                    stream.flush()
            os._exit(status)

    atexit.register(leave)  # Handlers run last to first, so the libraries that a command loads still clean up.
    try:
        yield
        status = 0
    except SystemExit as ending:
        status = ending.code if isinstance(ending.code, int) else int(ending.code is not None)
        raise
