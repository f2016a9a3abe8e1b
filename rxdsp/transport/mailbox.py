"""How other threads reach the one thread that owns a process's sockets."""

import queue
import socket
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any


def _raise(error: BaseException) -> None:
    raise error


class Mailbox:
    """Calls to be made by the owner, who polls `fileno()` and then calls `deliver()`."""

    def __init__(self) -> None:
        self._calls: queue.SimpleQueue[Callable[[], object]] = queue.SimpleQueue()
        self._reader, self._writer = socket.socketpair()
        self._reader.setblocking(False)
        self._writer.setblocking(False)

    def fileno(self) -> int:
        return self._reader.fileno()

    def post(self, action: Callable[..., object], /, *arguments: Any, **fields: Any) -> None:
        self._calls.put(partial(action, *arguments, **fields))
        with suppress(OSError):  # If it is full the owner will wake anyway, and if it is closed the owner has gone.
            self._writer.send(b"!")

    def fail(self, error: BaseException) -> None:
        """Have the owner raise an error."""
        self.post(_raise, error)

    def deliver(self) -> None:
        with suppress(BlockingIOError):
            self._reader.recv(4096)
        for _ in range(self._calls.qsize()):
            self._calls.get()()

    def close(self) -> None:
        self._reader.close()
        self._writer.close()
