"""A profile with its open incidents, so that a fault has one size and one place wherever it shows."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from rxdsp.incidents.book import untold_db
from rxdsp.incidents.fault import OUTAGES
from rxdsp.incidents.wording import worded_alarm
from rxdsp.result import ProfileData

Result = TypeVar("Result", bound=ProfileData)
Row = Mapping[str, Any]
SAME_SIGMAS = 3.0


def staleness(profile: ProfileData, incidents: Sequence[Row]) -> str:
    """Why the curves are not those of the link as it is now. Empty if they are."""
    if not len(profile.z_km):
        return ""
    if any(incident["kind"] in OUTAGES for incident in incidents):
        return "Nothing is being measured now. This is the last profile from before the outage."
    if any(incident["capture"] > profile.captures_used for incident in incidents):
        return "This profile is from before the newest incident, and does not show it. A new one is being solved."
    return ""


def with_incidents(profile: Result, incidents: Sequence[Row]) -> Result:
    """An alarm, or a loss among the events, that is an incident's own takes its figures and names its `id`."""
    losses = [_as_loss(incident) for incident in incidents if _has_alarm(incident)]
    alarms = [worded_alarm(row) if "incident" in row else row for row in _joined(profile.alarms, losses, profile)]
    lumped = [loss for loss in losses if "z_sigma_km" in loss]
    stale = staleness(profile, incidents)
    return replace(
        profile,
        incidents=[dict(incident) for incident in incidents],
        alarms=alarms,
        events=_joined(profile.events, lumped, profile),
        warnings=profile.warnings + [stale] * bool(stale),
    )


def _as_loss(incident: Row) -> dict[str, Any]:
    place = {key: incident[key] for key in ("z_km", "z_sigma_km") if incident[key] is not None}
    loss_db = incident["before_db"] + abs(incident["size_db"])
    return place | {"loss_db": loss_db, "loss_sigma_db": incident["size_sigma_db"], "incident": incident["id"]}


def _joined(rows: list[dict[str, Any]], losses: list[dict[str, Any]], profile: ProfileData) -> list[dict[str, Any]]:
    joined = list(rows)
    for loss in losses:
        same = [k for k, row in enumerate(joined) if _is_same(row, loss, profile.step_km or 0)]
        if same:
            nearest = min(same, key=lambda k: abs(joined[k]["z_km"] - loss["z_km"]))
            joined[nearest] = joined[nearest] | loss
    return joined


def _is_same(row: Row, loss: Row, step_km: float) -> bool:
    """Figures that disagree stay apart, as where an average blends the link before and after.

    Only the row's own error bar counts for the size, so that a rough figure cannot displace a sharp one.
    """
    if "loss_db" not in row or "incident" in row:
        return False
    reach_km = 2 * step_km + SAME_SIGMAS * math.hypot(row.get("z_sigma_km") or 0, loss.get("z_sigma_km", 0))
    reach_db = SAME_SIGMAS * (row.get("loss_sigma_db") or 0) + untold_db(loss["loss_db"])
    return bool(abs(row["z_km"] - loss["z_km"]) <= reach_km and abs(row["loss_db"] - loss["loss_db"]) <= reach_db)


def withdrawn_alarm(incident: Row) -> dict[str, Any] | None:
    """For those who follow only alarms: what a baseline does to the alarm of this incident, if it had one."""
    if incident["cleared_by"] != "baseline" or not _has_alarm(incident):
        return None
    told = {"state": "cleared", "loss_db": 0.0, "time_unix_s": incident["time_unix_s"], "capture": None}
    return _as_loss(incident) | told | {"message": f"The loss at {incident['z_km']:.1f} km is now part of the baseline"}


def _has_alarm(incident: Row) -> bool:
    return bool(incident["kind"] == "loss" or (incident["kind"] == "amplifier" and incident["size_db"] < 0))
