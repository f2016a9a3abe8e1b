"""A profile with its open incidents, each named by the event that shows it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from rxdsp.incidents.book import untold_db
from rxdsp.incidents.fault import OUTAGES
from rxdsp.incidents.wording import has_grown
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
        return "This profile is from before the newest incident, and does not show it."
    return ""


def with_incidents(profile: Result, incidents: Sequence[Row]) -> Result:
    """The loss among the events that is an incident's own names its `id`."""
    events = list(profile.events)
    for incident in (one for one in incidents if one["kind"] == "loss"):
        loss = _as_loss(incident)
        if same := [k for k, row in enumerate(events) if _is_same(row, loss, profile.step_km or 0)]:
            nearest = min(same, key=lambda k: abs(events[k]["z_km"] - loss["z_km"]))
            events[nearest] = _joined(events[nearest], incident)
    stale = staleness(profile, incidents)
    warnings = [*profile.warnings, stale] if stale else profile.warnings
    return replace(profile, incidents=[dict(incident) for incident in incidents], events=events, warnings=warnings)


def _as_loss(incident: Row) -> dict[str, Any]:
    """The figures of the event that the incident implies."""
    size = {"loss_db": incident["before_db"] + incident["size_db"], "loss_sigma_db": incident["size_sigma_db"]}
    return size | {"z_km": incident["z_km"], "z_sigma_km": incident["z_sigma_km"]}


def _joined(event: Row, incident: Row) -> dict[str, Any]:
    """With the incident's place and size where those are the sharper. A loss that grew keeps its whole size."""
    joined, loss = {**event, "incident": incident["id"]}, _as_loss(incident)
    figures = [("z_km", "z_sigma_km")]
    if has_grown(incident["before_db"], incident["size_sigma_db"]):
        joined["growth_db"] = incident["size_db"]
    else:
        figures.append(("loss_db", "loss_sigma_db"))
    for value, sigma in figures:
        if loss[sigma] <= (event.get(sigma) or math.inf):
            joined |= {value: loss[value], sigma: loss[sigma]}
    return joined


def _is_same(row: Row, loss: Row, step_km: float) -> bool:
    """Figures that disagree stay apart, as where an average blends the link before and after."""
    if "loss_db" not in row or "incident" in row:
        return False
    reach_km = 2 * step_km + SAME_SIGMAS * math.hypot(row.get("z_sigma_km") or 0, loss["z_sigma_km"])
    reach_db = SAME_SIGMAS * math.hypot(row.get("loss_sigma_db") or 0, loss["loss_sigma_db"])
    reach_db += untold_db(loss["loss_db"])
    return bool(abs(row["z_km"] - loss["z_km"]) <= reach_km and abs(row["loss_db"] - loss["loss_db"]) <= reach_db)
