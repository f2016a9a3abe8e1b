"""The change of the profile over time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rxdsp.link import Array
from rxdsp.profile import Profile
from rxdsp.result import plain

MAX_ROWS = 160
SIGNIFICANT_SIGMAS = 2.5


@dataclass(frozen=True)
class _Row:
    time_unix_s: float
    captures: int
    power_mw: Array
    sigma_mw: Array


class Waterfall:
    """Profiles minus the baseline, or without one, minus the first average at its longest.

    When it is full, every second row of the older half goes, so a run of any length fits.
    """

    def __init__(self) -> None:
        self._rows: list[_Row] = []
        self._first = self._latest = Profile()

    def add(self, profile: Profile, time_unix_s: float) -> None:
        if not len(profile.z_km) or not len(profile.z_km) == len(profile.power_mw) == len(profile.sigma_mw):
            return
        same_cells = profile.z_km.shape == self._latest.z_km.shape and np.allclose(profile.z_km, self._latest.z_km)
        if not same_cells or profile.captures_used < self._latest.captures_used:
            self._rows, self._first = [], profile
        if _average_began(profile) == _average_began(self._first):
            self._first = profile
        if self._rows and self._rows[-1].captures == profile.captures_used:
            self._rows.pop()
        if len(self._rows) == MAX_ROWS:
            del self._rows[1 : MAX_ROWS // 2 : 2]
        self._rows.append(_Row(time_unix_s, profile.captures_used, profile.power_mw, own_sigma_mw(profile)))
        self._latest = profile

    def content(self) -> dict[str, Any] | None:
        """A change that noise could explain is given as 0, or the weak ends of spans would drown the rest."""
        if not self._rows:
            return None
        has_baseline = len(self._latest.baseline_dbm) == len(self._latest.z_km)
        reference_mw = 10 ** (self._latest.baseline_dbm / 10) if has_baseline else self._first.power_mw
        power_mw, sigma_mw = np.array([(row.power_mw, row.sigma_mw) for row in self._rows]).swapaxes(0, 1)
        # A baseline's own error is not published; the first average's stands in for it.
        first_mw = own_sigma_mw(self._first)
        significant = abs(power_mw - reference_mw) > SIGNIFICANT_SIGMAS * np.hypot(sigma_mw, first_mw)
        # A power lost in the noise has no dB value. It counts as the noise, which gives the least the change can be.
        with np.errstate(all="ignore"):
            change_db = 10 * np.log10(np.maximum(power_mw, sigma_mw) / np.maximum(reference_mw, first_mw))
        return {
            "z_km": plain(self._latest.z_km),
            "time_unix_s": [row.time_unix_s for row in self._rows],
            "captures": [row.captures for row in self._rows],
            "change_db": np.where(significant & np.isfinite(change_db), change_db, 0).round(2).tolist(),
            "against": "the baseline" if has_baseline else "the first average",
            "sigmas": SIGNIFICANT_SIGMAS,
        }


def own_sigma_mw(profile: Profile) -> Array:
    """Without the error of a gamma that is not known, which drops out of a change."""
    shared_db = np.array([0.0, *(span.get("gamma_sigma_db", 0.0) for span in profile.spans)])
    shared_db = shared_db[np.searchsorted([span["start_km"] for span in profile.spans], profile.z_km)]
    shared_mw = profile.power_mw * shared_db * np.log(10) / 10
    return np.asarray(np.sqrt(np.maximum(profile.sigma_mw**2 - shared_mw**2, 0)))


def _average_began(profile: Profile) -> int:
    return profile.captures_used - profile.captures_averaged
