"""The incidents that are open. Each method returns the revisions that it made, which are to be told."""

import time
import uuid
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import Any

from rxdsp.config import Config
from rxdsp.config.publishing import Alerts
from rxdsp.errors import RxdspError
from rxdsp.incidents.fault import OUTAGES, SEVERITIES, Fault
from rxdsp.incidents.incident import End, Incident
from rxdsp.incidents.route import RouteMap
from rxdsp.incidents.wording import ENDS, place_of, text_of

# A figure is told again once it has moved by more than all that applies to it.
MOVED_SIGMAS, MOVED_DB, MOVED_SHARE, MOVED_KM = 1.5, 0.05, 0.05, 0.3
# An error bar that is wider than this is told again once it has halved.
WIDE_DB, WIDE_KM = 0.1, 0.5
TYPE_IDS = dict.fromkeys(("loss", "span-loss", "signal-degraded"), "OTS")
TYPE_IDS |= {"amplifier": "EQPT", "source-down": "EQPT", "signal-lost": "LOS"}


def severity_of(kind: str, size_db: float | None, alerts: Alerts) -> str:
    if size_db is None:
        return "critical" if kind == "signal-lost" else "major"
    limits_db = alerts.minor_db, alerts.major_db, alerts.critical_db
    return SEVERITIES[sum(abs(size_db) >= limit_db for limit_db in limits_db)]


class IncidentBook:
    def __init__(self, config: Config, still_open: Iterable[Incident] = ()) -> None:
        self._alerts, self._link = config.alerts, config.route.name
        self._route = RouteMap(config.route, config.link.lengths_km)
        self._open = {incident.fault: incident for incident in still_open}

    @property
    def open(self) -> list[Incident]:
        """The worst first, and then the oldest."""
        return sorted(self._open.values(), key=lambda one: (-SEVERITIES.index(one.severity), one.time_created))

    def follow(self, faults: Sequence[Fault], used: int, time_unix_s: float | None = None) -> list[Incident]:
        """Make the incidents those of the `faults` that stand with `used` captures.

        A resumed run may not yet have reached the capture that opened one, and so cannot speak for it.
        """
        now_s, keys = time_unix_s or time.time(), {fault.key for fault in faults}
        gone = [one for one in self.open if one.fault not in keys and (one.capture <= used or one.kind in OUTAGES)]
        changes = [self._cleared(one, "measurement", now_s) for one in gone]
        for fault in faults:
            if (told := self._open.get(fault.key)) is None:
                changes.append(self._opened(fault, used, now_s))
            elif _is_news(told, fault) or told.severity != severity_of(told.kind, told.size_db, self._alerts):
                changes.append(self._measured(told, fault, now_s))
        return changes

    def check_listed(self, listed: Collection[str]) -> None:
        """Raises RxdspError if a baseline would close an incident whose id is not `listed`."""
        if unlisted := [one for one in self.open if one.kind not in OUTAGES and one.id not in listed]:
            raise RxdspError(f"Nothing was changed, because another incident has opened: {unlisted[0].text}")

    def close_for_baseline(self) -> list[Incident]:
        """What was measured is now the link's normal state. An outage is not."""
        return [self._cleared(one, "baseline", time.time()) for one in self.open if one.kind not in OUTAGES]

    def close_for_overwrite(self) -> list[Incident]:
        return [self._cleared(one, "overwrite", time.time()) for one in self.open]

    def acknowledge(self, incident: Incident, comment: str) -> Incident:
        """One that has cleared meanwhile takes the comment too, and keeps the time at which it cleared."""
        changes: dict[str, Any] = {"acknowledged": True, "comment": incident.with_comment(comment)}
        if incident.state == "cleared":
            return replace(incident, revision=incident.revision + 1, **changes)
        return self._revised(incident, time.time(), **changes)

    def _figures(self, fault: Fault) -> dict[str, Any]:
        copied = ("kind", "span", "z_km", "z_sigma_km", "size_db", "size_sigma_db", "before_db")
        part = self._route.span(fault.span) if fault.span else "source" if fault.kind == "source-down" else "link"
        return {name: getattr(fault, name) for name in copied} | {
            "severity": severity_of(fault.kind, fault.size_db, self._alerts),
            "kind_in_doubt": fault.is_close,
            "link": self._link,
            "resource": f"{self._link}/{part}" if self._link else part,
            "place": place_of(fault, self._route),
            "text": text_of(fault, self._route),
            "type_id": TYPE_IDS[fault.kind],
        }

    def _opened(self, fault: Fault, used: int, now_s: float) -> Incident:
        self._open[fault.key] = Incident(
            **self._figures(fault),
            id=uuid.uuid4().hex[:12],
            revision=1,
            state="open",
            time_created=round(now_s * 1e9),
            time_unix_s=now_s,
            capture=used,
            acknowledged=False,
            comment="",
            cleared_by=None,
            fault=fault.key,
        )
        return self._open[fault.key]

    def _measured(self, told: Incident, fault: Fault, now_s: float) -> Incident:
        """One that gets graver asks for attention again."""
        figures = self._figures(fault)
        is_graver = SEVERITIES.index(figures["severity"]) > SEVERITIES.index(told.severity)
        return self._revised(told, now_s, **figures, acknowledged=told.acknowledged and not is_graver)

    def _cleared(self, incident: Incident, by: End, now_s: float) -> Incident:
        """A chat room may show only the text."""
        self._revised(incident, now_s, state="cleared", cleared_by=by, text=f"{ENDS[by]}. It was: {incident.text}")
        return self._open.pop(incident.fault)

    def _revised(self, incident: Incident, now_s: float, **changes: Any) -> Incident:
        self._open[incident.fault] = replace(incident, revision=incident.revision + 1, time_unix_s=now_s, **changes)
        return self._open[incident.fault]


def untold_db(size_db: float) -> float:
    """How far a size may always move before it is told again."""
    return max(MOVED_DB, MOVED_SHARE * size_db)


def _is_news(told: Incident, fault: Fault) -> bool:
    if (told.kind, told.span) != (fault.kind, fault.span) or (told.kind_in_doubt and not fault.is_close):
        return True
    least_db = untold_db(abs(told.size_db or 0))
    return _has_moved((told.size_db, told.size_sigma_db), (fault.size_db, fault.size_sigma_db), least_db, WIDE_DB) or (
        _has_moved((told.z_km, told.z_sigma_km), (fault.z_km, fault.z_sigma_km), MOVED_KM, WIDE_KM)
    )


def _has_moved(told: tuple[float | None, ...], now: tuple[float | None, ...], least: float, wide: float) -> bool:
    """For two pairs of a figure and its sigma."""
    told_value, told_sigma, value, sigma = (figure or 0.0 for figure in (*told, *now))
    return abs(value - told_value) > max(least, MOVED_SIGMAS * sigma) or told_sigma > max(wide, 2 * sigma)
