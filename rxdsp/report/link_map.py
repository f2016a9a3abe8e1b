"""The link as a strip of icons, as OTDR viewers draw an event map. The picture and the dashboard both draw these."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from rxdsp.fibre_types import TYPES
from rxdsp.report.tables import Row
from rxdsp.result import ProfileData

LABELS: Mapping[str, Callable[[Row], str]] = {
    "amplifier": lambda event: "" if event["gain_db"] is None else f"{event['gain_db']:+.1f} dB",
    "junction": lambda event: "",
    "gain": lambda event: f"{event['gain_db']:+.2f} dB",
    "loss": lambda event: f"{event['loss_db']:.2f} dB",
    "pdl": lambda event: f"PDL {event['pdl_db']:.1f} dB",
    "filter": lambda event: f"{event['width_ghz']:.0f} GHz",
    "echo": lambda event: f"Echo {event['level_db']:.0f} dB",
}
# The icon, the span's field, and the end at which the pump enters.
PUMPS = ("pump", "raman_gain_db", "end_km"), ("forward-pump", "forward_raman_gain_db", "start_km")
TYPE_NAMES = tuple(kind.name for kind in TYPES)
# Of the link's length: an icon with its label is about this wide.
WIDTH_SHARE = 0.085
MAX_ROWS = 4


class Icon(NamedTuple):
    """Row 0 is the fibre, and further rows hang below it. Labels hold only our own words, and numbers."""

    kind: str
    z_km: float
    row: int
    label: str


def icons(profile: ProfileData) -> list[Icon]:
    """Spans and amplifiers on the fibre, and each other thing in the first row that has room for it.

    A part with no place stands in the middle of where it may be, with a question mark.
    """
    if not profile.spans:
        return []
    width_km = WIDTH_SHARE * profile.spans[-1]["end_km"]
    is_roomy = len(profile.spans) * WIDTH_SHARE < 0.75
    found = [
        Icon("span", (span["start_km"] + span["end_km"]) / 2, 0, span["fibre_type"])
        for span in profile.spans
        if is_roomy and span.get("fibre_type") in TYPE_NAMES
    ]
    things = [
        (kind, span[end], f"Raman {span[key]:.1f} dB" * is_roomy)
        for kind, key, end in PUMPS
        for span in profile.spans
        if span.get(key)
    ]
    for event in (event for event in profile.events if event["kind"] in LABELS):
        kind, label = event["kind"], LABELS[event["kind"]](event)
        if kind in ("amplifier", "junction"):
            found.append(Icon(kind, event["z_km"], 0, label * is_roomy))
        elif event["z_km"] is None:
            things.append((kind, sum(event["within_km"]) / 2, f"{label}, where?"))
        else:
            things.append((kind, event["z_km"], label))
    free_km = [-width_km] * MAX_ROWS
    for kind, z_km, label in sorted(things, key=lambda thing: thing[1]):
        row = next((k for k, km in enumerate(free_km) if km <= z_km), free_km.index(min(free_km)))
        free_km[row] = z_km + width_km * len(label) / 9
        found.append(Icon(kind, z_km, row + 1, label))
    return found
