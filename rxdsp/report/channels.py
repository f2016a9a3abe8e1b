"""Several channels on one link: power against distance and wavelength, and how each amplifier and span tilts it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rxdsp.errors import RxdspError
from rxdsp.link import C_NM_THZ, Array
from rxdsp.result import ProfileData, csv_text, plain

FORMAT_VERSION = 1
# Of the link's length. Span ends of two channels that lie further apart are not the same.
SAME_END_SHARE, MIN_SPREAD_NM, SAME_GAMMA_NM = 0.01, 0.05, 10.0
CURVED_SIGMAS, MIN_GAIN_DB = 4.0, 1.0
SAME_GAMMA = (
    "All channels were solved with the same gamma, which in real fibre falls by about 0.01 dB per nm. That tilts "
    "the map and the launch powers. It cancels in each span's tilt, and in an amplifier's between like fibres."
)


@dataclass(frozen=True)
class ChannelMap:
    """Curves are (channels, cells), by rising wavelength. A tilt is the longest wavelength's less the shortest's."""

    names: list[str]
    wavelength_nm: Array
    z_km: Array
    edges_km: Array
    power_dbm: Array
    sigma_db: Array
    model_dbm: Array
    spans: list[dict[str, Any]]
    amplifiers: list[dict[str, Any]]
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        """The content of map.json."""
        return {"format_version": FORMAT_VERSION} | {name: plain(value) for name, value in vars(self).items()}

    def to_csv(self) -> str:
        """The power: a row for each cell, and a column for each channel."""
        head = ["z_km", *(f"power_dbm_at_{nm:.3f}_nm" for nm in self.wavelength_nm)]
        return csv_text(head, [self.z_km, *self.power_dbm])


def tilt(
    wavelength_nm: Array, values_db: Sequence[float], sigmas_db: Sequence[float], name: str = ""
) -> dict[str, float]:
    """A straight line by weighted least squares: its rise over all wavelengths, and the largest clear miss.

    All are NaN if any channel's value is.
    """
    if not np.isfinite([values_db, sigmas_db]).all():
        return {f"{name}{key}_db": math.nan for key in ("tilt", "tilt_sigma", "ripple")}
    weights, across = 1 / np.maximum(sigmas_db, 1e-4), (wavelength_nm - wavelength_nm[0]) / np.ptp(wavelength_nm)
    design = np.c_[across, np.ones(len(across))]
    covariance = np.linalg.inv(design.T * weights**2 @ design)
    line = covariance @ (design.T * weights**2) @ np.array(values_db)
    misses_db = abs(values_db - design @ line)
    return {
        f"{name}tilt_db": float(line[0]),
        f"{name}tilt_sigma_db": float(np.sqrt(covariance[0, 0])),
        f"{name}ripple_db": float(np.max(misses_db * (misses_db * weights > CURVED_SIGMAS))),
    }


def _check(profiles: Sequence[ProfileData], names: Sequence[str]) -> None:
    for profile, name in zip(profiles, names, strict=True):
        if not profile.spans:
            raise RxdspError(f"{name} has no fitted spans. Run it with [[link.spans]] and a least-squares ppe.method.")
        ends_km, first_km = ([span["end_km"] for span in one.spans] for one in (profile, profiles[0]))
        if len(ends_km) != len(first_km) or not np.allclose(ends_km, first_km, 0, SAME_END_SHARE * first_km[-1]):
            listed = [", ".join(f"{z_km:.0f}" for z_km in ends) for ends in (ends_km, first_km)]
            raise RxdspError(
                f"The spans of {name} end at {listed[0]} km, and those of {names[0]} at {listed[1]}. Give runs of one "
                "link, with the same [[link.spans]]."
            )


def _on_cells(profile: ProfileData, curve: Array, first: ProfileData) -> Array:
    """At the cells of the `first` channel. Each span is interpolated by itself, so that amplifiers stay sharp."""
    values, inner_km = np.full(len(first.z_km), np.nan), [span["end_km"] for span in first.spans[:-1]]
    for span in range(len(first.spans)):
        known, wanted = (np.searchsorted(inner_km, one.z_km) == span for one in (profile, first))
        if known.any():
            values[wanted] = np.interp(first.z_km[wanted], profile.z_km[known], curve[known])
    return values


def _with_nan(span: dict[str, Any]) -> dict[str, Any]:
    """NaN for the figures that are null, so that all that rests on them is unknown too."""
    return {key: math.nan if value is None else value for key, value in span.items()}


def _less_gamma(row: dict[str, Any], key: str) -> float:
    """The sigma of a launch power without that of gamma, which all channels share."""
    return float(np.sqrt(max(row[key] ** 2 - row.get("gamma_sigma_db", 0) ** 2, 0)))


def _span_rows(wavelength_nm: Array, profiles: Sequence[ProfileData]) -> list[dict[str, Any]]:
    """A span's tilt is that of its transmission, so that all tilts along the link add."""
    return [
        {"start_km": spans[0]["start_km"], "end_km": spans[0]["end_km"]}
        | tilt(wavelength_nm, [-one["total_loss_db"] for one in spans], [one["total_loss_sigma_db"] for one in spans])
        | tilt(
            wavelength_nm,
            [one["launch_dbm"] for one in spans],
            [_less_gamma(one, "launch_sigma_db") for one in spans],
            "launch_",
        )
        for spans in zip(*(profile.spans for profile in profiles), strict=True)
    ]


def _amplifier_rows(wavelength_nm: Array, profiles: Sequence[ProfileData]) -> list[dict[str, Any]]:
    """At each span end where any channel shows an amplifier."""
    rows = []
    for k in range(1, len(profiles[0].spans)):
        pairs = [profile.spans[k - 1 : k + 1] for profile in profiles]
        gains_db = [after["launch_dbm"] - before["launch_dbm"] + before["total_loss_db"] for before, after in pairs]
        sigmas_db = [
            np.hypot(before["total_loss_sigma_db"], _less_gamma(after, "launch_sigma_db")) for before, after in pairs
        ]
        if any(gain_db > MIN_GAIN_DB for gain_db in gains_db):
            rows.append(
                {"z_km": pairs[0][1]["start_km"], "gain_db": gains_db} | tilt(wavelength_nm, gains_db, sigmas_db)
            )
    return rows


def join_channels(profiles: Sequence[ProfileData], names: Sequence[str]) -> ChannelMap:
    """Raises RxdspError unless they are of one link, at two or more wavelengths."""
    _check(profiles, names)
    wavelength_nm = np.array([C_NM_THZ / profile.settings["signal"]["carrier_thz"] for profile in profiles])
    if np.ptp(wavelength_nm) < MIN_SPREAD_NM:
        raise RxdspError("A map needs two or more wavelengths. Run each channel with its own signal.carrier_thz.")
    order = np.argsort(wavelength_nm, kind="stable")
    profiles, names, wavelength_nm = [profiles[k] for k in order], [names[k] for k in order], wavelength_nm[order]
    profiles = [replace(profile, spans=list(map(_with_nan, profile.spans))) for profile in profiles]
    first = profiles[0]
    power_dbm, sigma_db, model_dbm = (
        np.array([_on_cells(profile, getattr(profile, curve), first) for profile in profiles])
        for curve in ("power_dbm", "sigma_db", "model_dbm")
    )
    warnings = [f"{name}: {text}" for name, profile in zip(names, profiles, strict=True) for text in profile.warnings]
    gammas = {tuple(span.get("gamma_per_w_km") for span in profile.spans) for profile in profiles}
    warnings += [SAME_GAMMA] * bool(len(gammas) == 1 and np.ptp(wavelength_nm) > SAME_GAMMA_NM)
    tables = _span_rows(wavelength_nm, profiles), _amplifier_rows(wavelength_nm, profiles)
    return ChannelMap(
        names, wavelength_nm, first.z_km, first.edges_km, power_dbm, sigma_db, model_dbm, *tables, warnings
    )
