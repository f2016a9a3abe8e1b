"""The faults in a profile that an earlier release stored, as this one records them."""

from bisect import bisect_right
from typing import Any

from rxdsp.config.publishing import Alerts
from rxdsp.incidents.book import TYPE_IDS, severity_of
from rxdsp.incidents.incident import Incident
from rxdsp.result import ProfileData


def incidents_of_alarms(alarms: list[dict[str, Any]], profile: ProfileData) -> list[dict[str, Any]]:
    """Before there were incidents, a profile listed each loss that had appeared or grown as an alarm."""
    starts_km = [span["start_km"] for span in profile.spans]
    return [
        Incident(
            id=f"stored-{number}",
            revision=1,
            state="open",
            severity=severity_of("loss", alarm["loss_db"], Alerts()),
            kind="loss",
            span=bisect_right(starts_km, alarm["z_km"]) or None,
            z_km=alarm["z_km"],
            z_sigma_km=alarm["z_sigma_km"],
            size_db=alarm["loss_db"],
            size_sigma_db=alarm["loss_sigma_db"],
            before_db=0.0,
            kind_in_doubt=False,
            link="",
            resource="link",
            place=f"{alarm['z_km']:.1f} km after the transmitter",
            text=f"{alarm['message']}.",
            type_id=TYPE_IDS["loss"],
            time_created=round((alarm["time_unix_s"] or 0) * 1e9),
            time_unix_s=alarm["time_unix_s"] or 0.0,
            capture=alarm["capture"],
            acknowledged=False,
            comment="",
            cleared_by=None,
            fault=f"at {alarm['z_km']:.3f} km",
        ).to_dict()
        for number, alarm in enumerate(alarms, 1)
    ]
