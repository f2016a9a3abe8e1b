"""Time as a watchdog should count it."""

import time

LONGEST_TICK_S = 0.5


class WakingClock:
    """Counts only the time for which its owner was running.

    After a suspended laptop or a stalled disk, every peer would otherwise look as if it had gone silent.
    """

    def __init__(self) -> None:
        self.now_s = 0.0
        self._last_s = time.monotonic()

    def tick(self) -> float:
        before_s, self._last_s = self._last_s, time.monotonic()
        self.now_s += min(self._last_s - before_s, LONGEST_TICK_S)
        return self.now_s


class Every:
    """Says yes at once, and then at most once per period."""

    def __init__(self, period_s: float) -> None:
        self._period_s, self._next_s = period_s, 0.0

    def due(self) -> bool:
        if time.monotonic() < self._next_s:
            return False
        self.restart()
        return True

    def restart(self) -> None:
        self._next_s = time.monotonic() + self._period_s
