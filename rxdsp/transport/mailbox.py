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
        self._ear, self._bell = socket.socketpair()
        self._ear.setblocking(False)
        self._bell.setblocking(False)

    def fileno(self) -> int:
        return self._ear.fileno()

    def post(self, action: Callable[..., object], /, *arguments: Any, **fields: Any) -> None:
        self._calls.put(partial(action, *arguments, **fields))
        with suppress(OSError):  # Full means that it is ringing already, and closed that nobody listens.
            self._bell.send(b"!")

    def fail(self, error: BaseException) -> None:
        """Have the owner raise an error."""
        self.post(_raise, error)

    def deliver(self) -> None:
        with suppress(BlockingIOError):
            self._ear.recv(4096)
        for _ in range(self._calls.qsize()):
            self._calls.get()()

    def close(self) -> None:
        self._ear.close()
        self._bell.close()
