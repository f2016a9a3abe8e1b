"""Telling, from inside a process, whether its computation has hung."""

import time

from rxdsp.runtime.clock import WakingClock

PATIENCE = 4  # Times runtime.silence_s, for which a stage may hold a capture without computing.
LEAST_CPU_SHARE = 0.005  # Heartbeats take less than this, and any computation more.


class Hung(Exception):
    """The computing thread will not come back, so the process must end."""


class Watchdog:
    """Tells a long computation from a hang: a hang uses no CPU, or outlasts runtime.stage_timeout_s."""

    def __init__(self, idle_limit_s: float, limit_s: float) -> None:
        self._idle_limit_s, self._limit_s = idle_limit_s, limit_s
        self._clock, self._task = WakingClock(), ""
        self._began_s = self._progressed_s = self._cpu_s = 0.0

    def check(self, task: str) -> None:
        """Call often, from the thread that does not compute. `task` is empty while there is none."""
        now_s, cpu_s = self._clock.tick(), time.process_time() - time.thread_time()
        if task != self._task or not task:
            self._task, self._began_s = task, now_s
        if now_s == self._began_s or cpu_s > self._cpu_s + LEAST_CPU_SHARE * self._idle_limit_s:
            self._progressed_s, self._cpu_s = now_s, cpu_s
        if now_s - self._progressed_s > self._idle_limit_s:
            raise Hung(f"did no work for {self._idle_limit_s:g} s")
        if now_s - self._began_s > self._limit_s:
            raise Hung(f"took more than {self._limit_s:g} s (runtime.stage_timeout_s)")
