"""Faults that show as a lack of usable captures: no signal in them, or none at all."""

from collections import deque
from collections.abc import Iterable
from itertools import pairwise

from rxdsp.config import Config
from rxdsp.incidents.fault import OUTAGES, Fault
from rxdsp.incidents.incident import Incident

LEAST_SILENT_S, SILENT_GAPS, GAPS_KEPT = 30.0, 5.0, 32
# So many bad captures in a row are the source's doing, however busy the stages are.
FAILED_CAPTURES = 3
SCOPE_REMEDY = "Check the scope, its trigger and the network."


class Outages:
    """Those that are `still_open` stand until a capture says otherwise. `dark` counts captures with no signal."""

    def __init__(self, lost_captures: int, still_open: Iterable[Incident] = (), dark: int = 0) -> None:
        self._lost_captures, self.dark = lost_captures, dark
        self.standing = {one.kind: Fault(one.kind, one.kind) for one in still_open if one.kind in OUTAGES}

    def on_signal(self) -> None:
        self.dark, self.standing = 0, {}

    def on_no_signal(self, reason: str) -> None:
        """A capture has come, so the source works."""
        self.dark += 1
        self.standing.pop("source-down", None)
        if self.dark >= self._lost_captures:
            self._begin("signal-lost", reason)

    def on_silence(self, cause: str) -> None:
        self._begin("source-down", cause)

    def _begin(self, kind: str, cause: str) -> None:
        self.standing.setdefault(kind, Fault(kind, kind, cause=cause))


class Silence:
    """How long a live source has given nothing that the receiver could look at. Times are of one steady clock."""

    def __init__(self, config: Config) -> None:
        self._given_s = config.alerts.silent_s
        self._least_s = max(LEAST_SILENT_S, 2 * config.scope.interval_s if config.scope else 0)
        folder = config.capture.watch_folder
        self._remedy = f"Check that the scope saves into {folder}." if folder else SCOPE_REMEDY
        self._arrivals_s: deque[float] = deque(maxlen=GAPS_KEPT + 1)
        self._since_s: float | None = None
        self._failures, self._reason, self._is_told = 0, "", False

    def on_capture(self, now_s: float) -> None:
        self._arrivals_s.append(now_s)
        self._since_s, self._failures, self._is_told = now_s, 0, False

    def on_failure(self, reason: str) -> None:
        self._failures, self._reason = self._failures + 1, reason

    @property
    def _limit_s(self) -> float:
        """The longest gap is passed over, since it may have been an outage."""
        longest_s = sorted(later - earlier for earlier, later in pairwise(self._arrivals_s))[-2:]
        return self._given_s or max(self._least_s, SILENT_GAPS * min(longest_s, default=0))

    def overdue(self, now_s: float, is_busy: bool) -> str | None:
        """The cause, once for each silence. While the stages are busy, the wait may be theirs."""
        if self._since_s is None:
            self._since_s = now_s
        silent_s = now_s - self._since_s
        if self._is_told or silent_s < self._limit_s or (is_busy and self._failures < FAILED_CAPTURES):
            return None
        self._is_told = True
        if self._failures:
            return f"No capture could be used for {silent_s:.0f} s. The last was rejected: {self._reason}"
        return f"No capture has come for {silent_s:.0f} s. {self._remedy}"
