"""The rows of `events` for PDL elements, filters and echoes."""

from typing import Any

import numpy as np

from rxdsp.ppe.events.reading import FittedLink
from rxdsp.ppe.parts.tools.place import Gauged, among_ties

# A place that is less sure than this, and than half a cell, would send a crew to the wrong site.
MAX_SIGMA_KM = 5.0


def part_event(reading: FittedLink, part: Gauged) -> dict[str, Any]:
    """A part that cannot be placed has no `z_km`, but the stretch that it lies `within_km`."""
    part = among_ties(part, layout := reading.fit.layout)
    place = part.place
    link_km = np.clip(reading.shifted.link_km(np.array([place.z_km, *place.within_km])), 0, layout.edges_km[-1])
    row: dict[str, Any] = {"kind": part.kind, "z_km": float(link_km[0]), "z_sigma_km": place.sigma_km}
    if place.sigma_km > max(MAX_SIGMA_KM, layout.step_km / 2):
        row |= {"z_km": None, "z_sigma_km": None, "within_km": link_km[1:].tolist()}
    for field, (value, sigma) in part.figures.items():
        name, unit = field.rsplit("_", 1)
        row |= {field: float(value), f"{name}_sigma_{unit}": float(sigma)}
    return row


def by_distance(events: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Those with no place come last."""
    return sorted(events, key=lambda event: np.inf if event["z_km"] is None else event["z_km"])
