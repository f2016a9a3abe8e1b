"""Turning the latest statistics into profiles: fresh ones as captures arrive, and slow refinement behind them."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from threadpoolctl import threadpool_limits

from rxdsp import cores
from rxdsp.incidents.overlay import with_incidents
from rxdsp.packet import Packet
from rxdsp.profile import Profile
from rxdsp.runtime.average import LocalAverage
from rxdsp.runtime.clock import Every
from rxdsp.runtime.latest import LatestOnlyThread
from rxdsp.transport.profiles import DrawnProfile

# Between two fresh profiles, unless the hub wants one sooner; and between two pictures.
FRESH_PERIOD_S, PNG_PERIOD_S = 1.0, 30.0
# Refinement rests this many times as long as it took, and so the longer the busier the stream keeps the cores.
REFINER_REST_RATIO = 6.0
# It begins this long after the first profile. A shorter run needs none, since its last profile is refined anyway.
FIRST_REST_S = 2.0


@dataclass(frozen=True)
class SolveTask:
    snapshot: Any
    rejected: int
    incidents: list[dict[str, Any]]


class Solver:
    """Two threads. Make it once the maths is loaded. `tell(kind, packet, **fields)` sends the hub a message."""

    def __init__(self, average: LocalAverage, tell: Callable[..., None], fail: Callable[[Exception], None]) -> None:
        self._average, self._tell, self._fail = average, tell, fail
        self._open, self._steps, self._needless = set[str](), dict[str, float](), threading.Event()
        self._png_period = Every(PNG_PERIOD_S)
        self._png_period.restart()  # A short run draws only its last profile.
        # BLAS threads would spend several times the work on waiting for a core. Large products are shared out anyway.
        self._one_thread = threadpool_limits(1)
        self._refresher, self._was_refined = LatestOnlyThread("solver", self._refresh, fail), False
        self._refiner: LatestOnlyThread[SolveTask] | None = None
        self._preparing: threading.Thread | None = None

    @property
    def current(self) -> str:
        """Names the oldest solve in progress, for the watchdog. It is empty if there is none."""
        return str(min(self._steps.copy().values(), default=""))

    def offer(self, rejected: int, incidents: list[dict[str, Any]], urgent: bool) -> None:
        """From the thread that adds. An incident that opens or clears is urgent too."""
        before, self._open = self._open, {incident["id"] for incident in incidents}
        task = SolveTask(self._average.snapshot(), rejected, incidents)
        self._refresher.offer(task, final=False, urgent=urgent or before != self._open)

    def solve_last(self, rejected: int, incidents: list[dict[str, Any]]) -> Packet:
        """In the thread that adds. What the other two are doing is given up, and they tell nothing more."""
        self._stop()
        return self._drawn(SolveTask(self._average.snapshot(), rejected, incidents), final=True).to_packet()

    def prepare_drawing(self) -> None:
        """Load the plotting library while the first capture is on its way, so that no profile waits for it."""
        self._preparing = threading.Thread(target=Profile().to_png, name="plotting", daemon=True)
        self._preparing.start()

    def close(self) -> None:
        self._stop()
        self._one_thread.restore_original_limits()

    def _stop(self) -> None:
        self._needless.set()
        for thread in filter(None, (self._refresher, self._refiner)):
            thread.close()

    @contextmanager
    def _step(self, name: str) -> Iterator[None]:
        cores.needless.set(self._needless)
        self._steps[name] = time.monotonic()
        try:
            yield
        except Exception as error:
            self._tell_live("unsolved", reason=f"{type(error).__name__}: {error}")
        finally:
            del self._steps[name]

    def _tell_live(self, kind: str, packet: Packet | None = None, **fields: Any) -> None:
        if not self._needless.is_set():
            self._tell(kind, packet, **fields)

    def _refresh(self, task: SolveTask, final: bool) -> float:
        began_s = time.monotonic()
        with self._step("refresh"):
            drawn = self._drawn(task, final=False)
            self._tell_live("profile", drawn.to_packet())
            # A profile that has moved far from its model shows a change of the link.
            has_strayed, self._was_refined = self._was_refined and not drawn.profile.refined, drawn.profile.refined
            if self._refiner is None and not self._needless.is_set():
                first_rest_s = max(FIRST_REST_S, time.monotonic() - began_s)
                self._refiner = LatestOnlyThread("refiner", self._refine, self._fail, first_rest_s)
            if self._refiner:
                self._refiner.offer(task, final=False, urgent=has_strayed)
        return FRESH_PERIOD_S - (time.monotonic() - began_s)

    def _refine(self, task: SolveTask, final: bool) -> float:
        began_s = time.monotonic()
        with self._step("refine"):
            if self._average.refine(task.snapshot):
                self._refresher.repeat()
        return REFINER_REST_RATIO * (time.monotonic() - began_s)

    def _drawn(self, task: SolveTask, final: bool) -> DrawnProfile:
        profile = self._average.solve(task.snapshot, task.rejected, final)
        if not (final or self._png_period.due()):
            return DrawnProfile(profile, None)
        if self._preparing:
            self._preparing.join()
        return DrawnProfile(profile, with_incidents(profile, task.incidents).to_png())
