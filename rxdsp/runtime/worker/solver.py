"""Turning the latest statistics into a profile, at a pace that leaves the CPU to the stream."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from threadpoolctl import threadpool_limits

from rxdsp.errors import CaptureError
from rxdsp.incidents.overlay import with_incidents
from rxdsp.packet import Packet
from rxdsp.runtime.average import LocalAverage
from rxdsp.runtime.clock import Every
from rxdsp.runtime.latest import LatestOnlyThread
from rxdsp.runtime.rejection import rejecting
from rxdsp.transport.profiles import DrawnProfile

REST_RATIO, LEAST_REST_S = 3.0, 1.0
PNG_PERIOD_S = 30.0


@dataclass(frozen=True)
class SolveTask:
    snapshot: Any
    rejected: int
    incidents: list[dict[str, Any]]


class SolverThread:
    """Make it once the maths is loaded. `tell(kind, packet, **fields)` sends the hub a message.

    `current` names the solve in progress, for the watchdog, and is empty between two.
    """

    def __init__(self, average: LocalAverage, tell: Callable[..., None], fail: Callable[[Exception], None]) -> None:
        self.current, self._open = "", set[str]()
        self._average, self._tell = average, tell
        self._png_period = Every(PNG_PERIOD_S)
        self._png_period.restart()  # A short run draws only its last profile.
        # While the stages have the cores, BLAS threads here would spend several times the work on waiting for them.
        self._one_thread = threadpool_limits(1)
        self._thread = LatestOnlyThread("solver", self._solve, fail)

    def offer(self, rejected: int, incidents: list[dict[str, Any]], final: bool) -> None:
        """From the thread that adds. An incident that opens or clears cuts the rest short."""
        before, self._open = self._open, {incident["id"] for incident in incidents}
        self._thread.offer(SolveTask(self._average.snapshot(), rejected, incidents), final, urgent=before != self._open)

    def close(self) -> None:
        self._thread.close()
        self._one_thread.restore_original_limits()

    def _solve(self, task: SolveTask, final: bool) -> float:
        began_s = time.monotonic()
        self.current = f"solve at {began_s}"
        (self._solve_last if final else self._solve_live)(task)
        self.current = ""
        return max(LEAST_REST_S, REST_RATIO * (time.monotonic() - began_s))

    def _solve_live(self, task: SolveTask) -> None:
        try:
            self._tell("profile", self._drawn(task, final=False))
        except Exception as error:
            self._tell("unsolved", reason=f"{type(error).__name__}: {error}")

    def _solve_last(self, task: SolveTask) -> None:
        self._one_thread.restore_original_limits()
        try:
            with rejecting("Solving the profile"):
                self._tell("answer", self._drawn(task, final=True))
        except CaptureError as error:
            self._tell("failed", reason=str(error), retry=False)

    def _drawn(self, task: SolveTask, final: bool) -> Packet:
        profile = self._average.solve(task.snapshot, task.rejected, final)
        png = with_incidents(profile, task.incidents).to_png() if final or self._png_period.due() else None
        return DrawnProfile(profile, png).to_packet()
