"""What the page shows. One thread feeds it messages, and any number ask what has changed."""

import secrets
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import asdict
from typing import Any

import numpy as np

from rxdsp.dashboard.waterfall import Waterfall
from rxdsp.errors import RxdspError
from rxdsp.incidents.fault import OUTAGES
from rxdsp.incidents.overlay import staleness
from rxdsp.profile import Profile
from rxdsp.report import tables
from rxdsp.report.link_map import icons
from rxdsp.report.names import span_names
from rxdsp.result import plain
from rxdsp.transport.stream import CaptureReport, Health, IncidentChange, Message, ProfileUpdate

SILENT_S = 10.0  # a run speaks every second
IDLE_S = 30.0
IDLE_INTERVALS = 5
LISTED, LOGGED_INCIDENTS = 50, 100
PERSISTENCE_CAPTURES = 8
CONSTELLATION_BINS = 96
ENDINGS = {
    "finished": "The run has finished, so the link is not being watched.",
    "stopped": "The run was stopped, so the link is not being watched.",
    "failed": "The run failed, so the link is not being watched. Its terminal says why.",
    "killed": "The run was killed, so the link is not being watched.",
    "silent": "The run has stopped reporting. What is shown is old.",
    "stored": "This is a stored result. The link is not being watched.",
}
# A link that nobody is watching ranks as one whose source is down, unless that was meant.
UNWATCHED = dict.fromkeys(("disconnected", "failed", "killed", "silent", "stale"), "major")
UNWATCHED |= dict.fromkeys(("finished", "stopped", "stored", "waiting"), "warning")

Overlay = Callable[[Profile], list[dict[str, Any]]]


class PageState:
    """The page's content in parts, each stamped when it changes, so that a page fetches only what is new."""

    def __init__(self, source: str, stored: bool = False, clock: Callable[[], float] = time.monotonic) -> None:
        self.source, self._stored, self._clock = source, stored, clock
        self._lock = threading.RLock()
        self._epoch, self._stamp = secrets.token_hex(4), 0
        self._parts: dict[str, Callable[[], Any]] = {
            "profile": lambda: self.drawn(self.profile),
            "waterfall": lambda: self._waterfall.content(),
            "incidents": self._incidents_part,
            "receiver": self._receiver_part,
            "rejections": lambda: asdict(tables.rejection_table(self._rejections)),
            "health": self._health_part,
        }
        self._stamps: dict[str, int] = {}
        self._built: dict[str, Any] = {}
        self._waterfall, self._connected, self._heard_s = Waterfall(), False, clock()
        self._overlay: Overlay = lambda _: []
        self.name = ""  # It outlasts a run, so that a link that is down is still known by it.
        self._begin("")

    def _begin(self, run: str) -> None:
        """Another run may be another link, so nothing of the last one stays on show."""
        self._run = run
        self.profile: Profile | None = None
        self.health: Health | None = None
        self.incidents: list[dict[str, Any]] = []
        self._log: dict[str, dict[str, Any]] = {}
        self.log_error = ""
        self._captures: deque[CaptureReport] = deque(maxlen=PERSISTENCE_CAPTURES)
        self._arrivals_s: deque[float] = deque(maxlen=PERSISTENCE_CAPTURES)
        self._rejections: deque[tuple[str, str]] = deque(maxlen=LISTED)
        self._touch(*self._parts)

    def _touch(self, *parts: str) -> None:
        with self._lock:
            self._stamp += 1
            for part in parts:
                self._stamps[part] = self._stamp
                self._built.pop(part, None)

    def take(self, message: Message) -> None:
        with self._lock:
            if message.run != self._run:
                self._begin(message.run)
            self._heard_s = self._clock()
            if isinstance(message, ProfileUpdate):
                self.profile = message.profile
                self._waterfall.add(message.profile, message.profile.time_unix_s or message.published_unix_s)
                self._touch("profile", "waterfall", "receiver", "incidents")
                self.name = self.name or message.profile.settings.get("route", {}).get("name", "")
                if self.health is None or self._stored:
                    self.incidents = message.profile.incidents
            elif isinstance(message, IncidentChange):
                self.add_to_log([message.to_dict()], self.log_error)
            elif isinstance(message, CaptureReport) and message.accepted:
                self._captures.append(message)
                self._arrivals_s.append(self._heard_s)
                self._touch("receiver")
            elif isinstance(message, CaptureReport):
                self._rejections.appendleft((message.source, message.reason or ""))
                self._touch("rejections")
            elif isinstance(message, Health):
                self._take_health(message)

    def _take_health(self, health: Health) -> None:
        """It lists the open incidents twice a second, so a page that joins late or misses a change is soon right."""
        self.health, self.name = health, health.link or self.name
        self._touch("health")
        if not self._stored and health.incidents != self.incidents:
            self.incidents = health.incidents
            self._touch("incidents")

    def add_to_log(self, incidents: Iterable[dict[str, Any]], error: str = "") -> None:
        """It outlasts the run and its history. `error` says why the history cannot tell the rest."""
        with self._lock:
            revisions = sorted([*self._log.values(), *incidents], key=lambda one: one["revision"])
            latest = sorted({one["id"]: one for one in revisions}.values(), key=lambda one: -one["time_unix_s"])
            self._log, self.log_error = {one["id"]: one for one in latest[:LOGGED_INCIDENTS]}, error
            self._touch("incidents")

    @property
    def failures(self) -> list[str]:
        """What the run cannot do, while it lasts, and a history that cannot be read."""
        health = self.health
        return [*(health.failures if health and health.state not in ENDINGS else ()), *filter(None, [self.log_error])]

    def unwatched_severity(self) -> str | None:
        """None only while a run is watching the link, and all of it works."""
        state = self._folder_state() if self._stored else self.status()[0]
        return "major" if self.failures else UNWATCHED.get(state)

    def _folder_state(self) -> str:
        return self.health.state if self.health else "stored"

    def set_connected(self, connected: bool) -> None:
        if connected != self._connected:
            self._connected = connected
            self._touch()

    def set_otdr(self, overlay: Overlay) -> None:
        self._overlay = overlay
        self._touch("profile")

    def _seen(self, cursor: str) -> int:
        epoch, _, stamp = cursor.partition("-")
        return int(stamp[:18]) if epoch == self._epoch and stamp.isdecimal() else 0

    def has_news(self, cursor: str) -> bool:
        return self._stamp > self._seen(cursor)

    def updates(self, cursor: str) -> dict[str, Any]:
        """The parts that changed since `cursor`. A foreign cursor gets them all."""
        seen = self._seen(cursor)
        with self._lock:
            fresh = [part for part, stamp in self._stamps.items() if stamp > seen]
            self._built |= {part: self._parts[part]() for part in fresh if part not in self._built}
            state, detail = self.status()
            commands = self._connected and self.health is not None and not self.health.ended
            status = {"state": state, "detail": detail, "source": self.source, "name": self.name, "commands": commands}
            status |= {"history": (self._stored or commands) and self._run, "failures": self.failures}
            parts = {part: self._built[part] for part in fresh}
            return {"cursor": f"{self._epoch}-{self._stamp}", "status": status, "parts": parts}

    def status(self) -> tuple[str, str]:
        """One word for the state, and a sentence when the page is not simply live."""
        with self._lock:
            return self._status(self._clock() - self._heard_s)

    def _status(self, silent_s: float) -> tuple[str, str]:
        if self._stored:
            return "stored", ENDINGS.get(self._folder_state(), "")
        if self.health and self.health.ended:
            return self.health.state, ENDINGS[self.health.state]
        if not self._run:
            return "waiting", f"Waiting for a run at {self.source}."
        if not self._connected:
            return "disconnected", f"Lost the run at {self.source}. Trying again; what is shown is old."
        if silent_s > SILENT_S:
            return "stale", f"Nothing from the run for {_duration(silent_s)}. What is shown is old."
        if any(incident["kind"] in OUTAGES for incident in self.incidents):
            return "outage", ""
        if self._arrivals_s:
            idle_s = self._clock() - self._arrivals_s[-1]
            if idle_s > max(IDLE_S, IDLE_INTERVALS * float(max(np.diff(self._arrivals_s), default=0))):
                return "stale", f"No usable capture for {_duration(idle_s)}. What is shown is old."
        if self.profile is None or not self.profile.captures_used:
            return "waiting", "Connected. Waiting for the first profile."
        return "live", ""

    def drawn(self, profile: Profile | None) -> dict[str, Any] | None:
        """A profile with its tables, icons and OTDR traces."""
        if profile is None:
            return None
        content = profile.to_dict()
        try:
            content["otdr"] = plain(self._overlay(profile)) if len(profile.z_km) else []
        except RxdspError as error:
            content |= {"otdr": [], "warnings": [*profile.warnings, f"No OTDR overlay. {error}"]}
        return content | {
            "event_table": asdict(tables.event_table(profile.events)),
            "span_table": asdict(tables.span_table(profile.spans, span_names(profile))),
            "fibre_table": asdict(tables.fibre_table(profile.spans)),
            "quality_table": asdict(tables.quality_table(profile.quality)),
            "icons": [icon._asdict() for icon in icons(profile)],
            "span_names": span_names(profile),
        }

    def _incidents_part(self) -> dict[str, Any]:
        cleared = [one for one in self._log.values() if one["state"] == "cleared"]
        still_open = [one for one in self.incidents if one["id"] not in {other["id"] for other in cleared}]
        stale = staleness(self.profile or Profile(), still_open)
        return {"open": still_open, "cleared": cleared, "error": self.log_error, "stale": stale}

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
