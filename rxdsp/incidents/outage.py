"""Faults that show as a lack of usable captures: no light in them, light too poor to measure with, or none at all."""

from collections import deque
from collections.abc import Iterable
from itertools import pairwise

from rxdsp.config import Config
from rxdsp.errors import CaptureError, NoLightError, SignalError
from rxdsp.incidents.fault import OUTAGES, Fault
from rxdsp.incidents.incident import Incident

LEAST_SILENT_S, SILENT_GAPS, GAPS_KEPT = 30.0, 5.0, 32
# So many bad captures in a row are the source's doing, however busy the stages are.
FAILED_CAPTURES = 3
SCOPE_REMEDY = "Check the scope, its trigger and the network."


def outage_of(error: CaptureError) -> str:
    """The kind of outage that a capture's rejection points to. Empty if the link is not its cause."""
    if isinstance(error, NoLightError):
        return "signal-lost"
    return "signal-degraded" if isinstance(error, SignalError) else ""


class Outages:
    """Those that are `still_open` stand until a capture says otherwise.

    `recent` is the kind of outage that each of the last captures pointed to, since one was used.
    """

    def __init__(self, lost_captures: int, still_open: Iterable[Incident] = (), recent: Iterable[str] = ()) -> None:
        self._lost_captures, self.recent = lost_captures, deque(recent, maxlen=2 * lost_captures)
        self.standing = {one.kind: Fault(one.kind, one.kind) for one in still_open if one.kind in OUTAGES}

    def on_signal(self) -> None:
        self.recent.clear()
        self.standing = {}

    def on_bad_signal(self, kind: str, reason: str) -> None:
        """A capture has come, so the source works. Light that comes and goes counts as degraded."""
        self.recent.append(kind)
        self.standing.pop("source-down", None)
        if list(self.recent)[-self._lost_captures :] == [kind] * self._lost_captures:
            self.standing = {kind: self.standing.get(kind) or Fault(kind, kind, cause=reason)}
        elif not self.standing and len(self.recent) == self.recent.maxlen:
            self._begin("signal-degraded", "Some captures hold no signal, and the others a poor one.")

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
