"""Places as a field crew knows them."""

from bisect import bisect_right
from itertools import accumulate
from typing import Self

import numpy as np

from rxdsp.config.route import Route
from rxdsp.result import ProfileData


class RouteMap:
    """The names of a `route` along spans of `lengths_km`. Spans count from 1."""

    def __init__(self, route: Route, lengths_km: list[float]) -> None:
        self.route = route = route if lengths_km else Route()  # With no spans there are no places.
        self._ends_km = list(accumulate(lengths_km, initial=0.0))
        self._ground_km = list(accumulate(route.ground_km(lengths_km), initial=0.0))
        marks = list(zip(self._ground_km, route.sites, strict=False))
        marks += [(self._on_ground(m.z_km) if m.z_km is not None else m.route_km or 0, m.name) for m in route.landmarks]
        self._marks = sorted(marks)

    def _on_ground(self, z_km: float) -> float:
        return float(np.interp(z_km, self._ends_km, self._ground_km))

    @classmethod
    def of(cls, profile: ProfileData) -> Self:
        """From the settings that a result carries."""
        lengths_km = [span["length_km"] for span in profile.settings.get("link", {}).get("spans", ())]
        return cls(Route(**profile.settings.get("route", {})), lengths_km)

    def name_at(self, z_km: float) -> str:
        """Of the span that holds this place. Empty if it has none."""
        return self._name(bisect_right(self._ends_km[1:-1], z_km) + 1)

    def _name(self, number: int) -> str:
        sites, spans = self.route.sites, self.route.spans
        return spans[number - 1] if spans else f"{sites[number - 1]} to {sites[number]}" if sites else ""

    def span(self, number: int) -> str:
        name = self._name(number)
        return f"span {number} ({name})" if name else f"span {number}"

    def start_of(self, number: int, z_km: float) -> str:
        """The site of an amplifier. One that the config does not list has only a place."""
        is_listed = abs(z_km - self._ends_km[number - 1]) < 0.5
        return f"at {self.route.sites[number - 1]}" if self.route.sites and is_listed else self.place(z_km)

    def place(self, z_km: float) -> str:
        """From the last site or landmark, and to the next one if that is nearer. With a slack, along the ground."""
        here_km = self._on_ground(z_km)
        index = bisect_right([km for km, _ in self._marks], here_km)
        last_km, last = self._marks[index - 1] if index else (0.0, "the transmitter")
        words = f"{here_km - last_km:.1f} km after {last}"
        if index < len(self._marks) and (gap_km := self._marks[index][0] - here_km) < here_km - last_km:
            words += f", {gap_km:.1f} km before {self._marks[index][1]}"
        return words

    def fibre_note(self, z_km: float, sigma_km: float) -> str:
        """What an OTDR would read. It also says what the distances of `place` are measured along."""
        measure = "along the route" if self.route.slack else "along the fibre"
        return f"{measure}; {z_km:.1f} ± {max(sigma_km, 0.1):.1f} km of fibre from the transmitter"
