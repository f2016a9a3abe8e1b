"""What the page shows. One thread feeds it messages, and any number ask what has changed."""

import secrets
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from rxdsp.dashboard.waterfall import Waterfall
from rxdsp.errors import RxdspError
from rxdsp.profile import Profile
from rxdsp.report import tables
from rxdsp.report.link_map import icons
from rxdsp.result import plain
from rxdsp.transport.stream import Alarm, CaptureReport, Health, Message, ProfileUpdate

SILENT_S = 10.0  # a run speaks every second
IDLE_S = 30.0
IDLE_INTERVALS = 5
LISTED = 50
PERSISTENCE_CAPTURES = 8
CONSTELLATION_BINS = 96

Overlay = Callable[[Profile], list[dict[str, Any]]]


class PageState:
    """The page's content in parts, each stamped when it changes, so that a page fetches only what is new."""

    def __init__(self, source: str, stored: bool = False, clock: Callable[[], float] = time.monotonic) -> None:
        self._source, self._stored, self._clock = source, stored, clock
        self._changed = threading.Condition()
        self._epoch, self._stamp = secrets.token_hex(4), 0
        self._parts: dict[str, Callable[[], Any]] = {
            "profile": self._profile_part,
            "waterfall": lambda: self._waterfall.content(),
            "alarms": self._alarms_part,
            "receiver": self._receiver_part,
            "rejections": lambda: asdict(tables.rejection_table(self._rejections)),
            "health": self._health_part,
        }
        self._stamps: dict[str, int] = {}
        self._built: dict[str, Any] = {}
        self._waterfall, self._connected, self._heard_s = Waterfall(), False, clock()
        self._overlay: Overlay = lambda _: []
        self._begin("")

    def _begin(self, run: str) -> None:
        """Another run may be another link, so nothing of the last one stays on show."""
        self._run = run
        self.profile: Profile | None = None
        self.health: Health | None = None
        self._alarms: deque[Alarm] = deque(maxlen=LISTED)
        self._captures: deque[CaptureReport] = deque(maxlen=PERSISTENCE_CAPTURES)
        self._arrivals_s: deque[float] = deque(maxlen=PERSISTENCE_CAPTURES)
        self._rejections: deque[tuple[str, str]] = deque(maxlen=LISTED)
        self._touch(*self._parts)

    def _touch(self, *parts: str) -> None:
        with self._changed:
            self._stamp += 1
            for part in parts:
                self._stamps[part] = self._stamp
                self._built.pop(part, None)
            self._changed.notify_all()

    def take(self, message: Message) -> None:
        with self._changed:
            if message.run != self._run:
                self._begin(message.run)
            self._heard_s = self._clock()
            if isinstance(message, ProfileUpdate):
                self.profile = message.profile
                self._waterfall.add(message.profile, message.profile.time_unix_s or message.published_unix_s)
                self._touch("profile", "waterfall", "alarms", "receiver")
            elif isinstance(message, Alarm):
                self._alarms.append(message)
                self._touch("alarms")
            elif isinstance(message, CaptureReport) and message.accepted:
                self._captures.append(message)
                self._arrivals_s.append(self._heard_s)
                self._touch("receiver")
            elif isinstance(message, CaptureReport):
                self._rejections.appendleft((message.source, message.reason or ""))
                self._touch("rejections")
            elif isinstance(message, Health):
                self.health = message
                self._touch("health")

    def set_connected(self, connected: bool) -> None:
        if connected != self._connected:
            self._connected = connected
            self._touch()

    def set_otdr(self, overlay: Overlay) -> None:
        self._overlay = overlay
        self._touch("profile")

    def updates(self, cursor: str, wait_s: float) -> dict[str, Any]:
        """The parts that changed since `cursor`, waiting a while for one. A foreign cursor gets them all."""
        epoch, _, stamp = cursor.partition("-")
        seen = int(stamp[:18]) if epoch == self._epoch and stamp.isdecimal() else 0
        with self._changed:
            self._changed.wait_for(lambda: self._stamp > seen, wait_s)
            fresh = [part for part, stamp in self._stamps.items() if stamp > seen]
            self._built |= {part: self._parts[part]() for part in fresh if part not in self._built}
            state, detail = self.status()
            commands = self._connected and self.health is not None and not self.health.ended
            status = {"state": state, "detail": detail, "source": self._source, "commands": commands}
            parts = {part: self._built[part] for part in fresh}
            return {"cursor": f"{self._epoch}-{self._stamp}", "status": status, "parts": parts}

    def status(self) -> tuple[str, str]:
        """One word for the state, and a sentence when the page is not simply live."""
        silent_s = self._clock() - self._heard_s
        if self._stored:
            return "stored", ""
        if self.health and self.health.ended:
            return self.health.state, "The run failed. Its terminal says why." if self.health.state == "failed" else ""
        if not self._run:
            return "waiting", f"Waiting for a run at {self._source}."
        if not self._connected:
            return "disconnected", f"Lost the run at {self._source}. Trying again; what is shown is old."
        if silent_s > SILENT_S:
            return "stale", f"Nothing from the run for {_duration(silent_s)}. What is shown is old."
        if self._arrivals_s:
            idle_s = self._clock() - self._arrivals_s[-1]
            if idle_s > max(IDLE_S, IDLE_INTERVALS * float(max(np.diff(self._arrivals_s), default=0))):
                return "stale", f"No usable capture for {_duration(idle_s)}. What is shown is old."
        if self.profile is None or not self.profile.captures_used:
            return "waiting", "Connected. Waiting for the first profile."
        return "live", ""

    def _profile_part(self) -> dict[str, Any] | None:
        if self.profile is None:
            return None
        content = self.profile.to_dict()
        try:
            content["otdr"] = plain(self._overlay(self.profile)) if len(self.profile.z_km) else []
        except RxdspError as error:
            content |= {"otdr": [], "warnings": [*self.profile.warnings, f"No OTDR overlay. {error}"]}
        return content | {
            "event_table": asdict(tables.event_table(self.profile.events)),
            "span_table": asdict(tables.span_table(self.profile.spans)),
            "fibre_table": asdict(tables.fibre_table(self.profile.spans)),
            "quality_table": asdict(tables.quality_table(self.profile.quality)),
            "icons": [icon._asdict() for icon in icons(self.profile)],
        }

    def _alarms_part(self) -> dict[str, Any]:
        """The profile's alarms, brought up to date by those raised after its last capture."""
        profile = self.profile or Profile()
        active, reach_km = list(profile.alarms), 2 * (profile.step_km or 1)
        for alarm in self._alarms:
            if alarm.capture is None or alarm.capture > profile.captures_used:
                active = [other for other in active if abs(other["z_km"] - alarm.z_km) > reach_km]
                active += [] if alarm.state == "cleared" else [asdict(alarm)]
        return {"active": active, "log": [asdict(alarm) for alarm in reversed(self._alarms)]}

    def _receiver_part(self) -> dict[str, Any]:
        if not self._captures:
            return {"table": asdict(tables.receiver_table(self.profile.receiver if self.profile else {}))}
        latest = self._captures[-1]
        return {
            "table": asdict(tables.receiver_table(latest.quality)),
            "source": latest.source,
            "spectrum_ghz": plain(latest.spectrum_ghz.round(2)),
            "spectrum_db": plain(latest.spectrum_db.round(2)),
            "constellations": [self._density(row) for row in range(len(latest.constellation))],
        }

    def _density(self, row: int) -> list[list[int]]:
        """Counts of one polarisation's symbols over the last few captures, Q by I."""
        points = np.concatenate([each.constellation[row] for each in self._captures if row < len(each.constellation)])
        points = points[np.isfinite(points)]
        reach = 1.15 * float(np.quantile(abs(points.view(np.float32)), 0.998)) if points.any() else 1.0
        counts = np.histogram2d(points.imag, points.real, CONSTELLATION_BINS, [[-reach, reach]] * 2)[0]
        return list(counts.astype(int).tolist())

    def _health_part(self) -> dict[str, Any] | None:
        if self.health is None:
            return None
        return asdict(self.health) | {"table": asdict(tables.stage_table(self.health.stages))}


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"
