"""Work of which only the newest piece matters."""

import threading
from collections.abc import Callable
from typing import Generic, TypeVar

Item = TypeVar("Item")


class LatestOnlyThread(Generic[Item]):
    """Calls `work(item, final)` with the newest item, and rests for the seconds that it returns, or `rest_s` at first.

    An urgent or final item cuts the rest short, and a final one is the last.
    An error goes to `fail`, and ends the thread.
    """

    def __init__(
        self, name: str, work: Callable[[Item, bool], float], fail: Callable[[Exception], None], rest_s: float = 0.0
    ) -> None:
        self._work, self._fail = work, fail
        self._newest: list[Item] = []
        self._waiting = self._final = self._urgent = self._closed = False
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._run, args=(rest_s,), name=name, daemon=True)
        self._thread.start()

    def offer(self, item: Item, final: bool, urgent: bool = False) -> None:
        with self._changed:
            self._newest, self._waiting, self._final = [item], True, final
            self._urgent |= urgent or final
            self._changed.notify()

    def repeat(self) -> None:
        """Have the newest item worked on again, if there is one."""
        with self._changed:
            self._waiting = bool(self._newest)
            self._changed.notify()

    def close(self, wait_s: float = 0.0) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify()
        self._thread.join(wait_s)

    def _run(self, rest_s: float) -> None:
        final = False
        while not final:
            with self._changed:
                self._changed.wait_for(lambda: self._urgent or self._closed, rest_s)
                self._changed.wait_for(lambda: self._waiting or self._closed)
                if self._closed:
                    return
                taken, final, self._waiting, self._urgent = self._newest.copy(), self._final, False, False
            try:
                rest_s = self._work(taken.pop(), final)
            except Exception as error:
                self._fail(error)
                return
