"""OTDR traces, one per span, laid over a profile."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from rxdsp.errors import RxdspError
from rxdsp.formats.captures import natural_order
from rxdsp.formats.otdr.csv_trace import read_csv
from rxdsp.formats.otdr.fibre_end import with_end
from rxdsp.formats.otdr.sor import Trace, is_sor, read_sor
from rxdsp.formats.waveforms import blaming
from rxdsp.link import C_NM_THZ, Array
from rxdsp.result import ProfileData, plain

DEAD_ZONE_KM = 1.0  # Sasai et al. leave out 1 km at each end of a fibre
_REFLECTION_KM = 0.5  # a running median this long removes reflections and keeps steps and slopes
_POINTS_A_CELL = 32


def load_traces(paths: Sequence[Path], wavelength_nm: float = 1550.0, column: int | None = None) -> list[Trace]:
    """From .sor or CSV files, in the order given. A folder gives its traces in natural order.

    A table's level is its `column`, counted from 1, or else the one whose title is nearest `wavelength_nm`.
    """
    traces = []
    for given in map(Path, paths):
        inside = natural_order(given.iterdir()) if given.is_dir() else None
        for path in [given] if inside is None else [p for p in inside if p.suffix.lower() in (".sor", ".csv")]:
            with blaming(path):
                traces.append(with_end(read_sor(path) if is_sor(path) else read_csv(path, wavelength_nm, column)))
    return traces


def signal_wavelength_nm(profile: ProfileData) -> float | None:
    carrier_thz = profile.settings.get("signal", {}).get("carrier_thz")
    return C_NM_THZ / carrier_thz if carrier_thz else None


@dataclass(frozen=True)
class SpanComparison:
    """`otdr_dbm` is the trace's mean over each cell. `error_db` is the profile minus it, NaN where left out."""

    span: int
    name: str
    start_km: float
    end_km: float
    z_km: Array
    otdr_dbm: Array
    error_db: Array
    trace_z_km: Array
    trace_dbm: Array
    reading: str | None


def _errors(error_db: Array) -> dict[str, Any]:
    used = error_db[np.isfinite(error_db)]
    return {"cells": len(used), "rms_error_db": np.sqrt(np.mean(used**2)), "max_error_db": abs(used).max()}


@dataclass(frozen=True)
class Comparison:
    spans: list[SpanComparison]
    dead_zone_km: float
    levels_fitted: bool
    warnings: list[str] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        rows = [
            {"span": s.span, "trace": s.name, "read_as": s.reading, **_errors(s.error_db)}
            | {"z_km": s.z_km, "otdr_dbm": s.otdr_dbm, "error_db": s.error_db}
            for s in self.spans
        ]
        whole = _errors(np.concatenate([span.error_db for span in self.spans]))
        method = {"dead_zone_km": self.dead_zone_km, "levels_fitted": self.levels_fitted}
        return dict(plain({"format_version": 1, **whole, **method, "warnings": self.warnings, "spans": rows}))


def span_edges_km(profile: ProfileData) -> Array:
    if not len(profile.z_km):
        raise RxdspError("This run has no profile: its config has no spans, or no capture was used.")
    lengths_km = [span["length_km"] for span in profile.settings.get("link", {}).get("spans", ())]
    if not lengths_km and not profile.spans:
        raise RxdspError("This profile does not list its spans. Give a profile.json that rxdsp wrote.")
    return np.cumsum([0.0, *lengths_km]) if lengths_km else np.array([0.0, *(s["end_km"] for s in profile.spans)])


def _along_span(trace: Trace, length_km: float, reverse: bool) -> tuple[Array, Array]:
    """The part of a trace that lies in the span, in the signal's direction."""
    end_km = length_km if trace.end_km is None else min(length_km, trace.end_km)
    if end_km < min(DEAD_ZONE_KM, length_km / 2):
        raise RxdspError(
            f"{trace.name} ends at {max(end_km, 0):.2f} km: beyond that it shows noise, not fibre. Check the OTDR's "
            "connector, and shoot the span again."
        )
    kept = np.isfinite(trace.level_db) & (trace.z_km >= 0) & (trace.z_km <= end_km)
    if kept.sum() < 2:
        raise RxdspError(f"{trace.name} has no points in the first {length_km:g} km. Check the trace and its units.")
    z_km, level_db = trace.z_km[kept], trace.level_db[kept]
    return (length_km - z_km[::-1], -level_db[::-1]) if reverse else (z_km, level_db)


def _cell_means_db(z_km: Array, level_db: Array, low_km: Array, high_km: Array) -> Array:
    """The mean linear power over each cell, which is what a profile estimates."""
    half = int(_REFLECTION_KM / 2 * (len(z_km) - 1) / max(z_km[-1] - z_km[0], _REFLECTION_KM))
    smooth_db = ndimage.median_filter(level_db, 2 * half + 1, mode="reflect")
    inside_km = low_km[:, None] + np.outer(high_km - low_km, (np.arange(_POINTS_A_CELL) + 0.5) / _POINTS_A_CELL)
    means_db = 10 * np.log10(np.mean(10 ** (np.interp(inside_km, z_km, smooth_db - smooth_db.max()) / 10), axis=1))
    centres_km = (low_km + high_km) / 2
    return np.where((centres_km >= z_km[0]) & (centres_km <= z_km[-1]), means_db + smooth_db.max(), np.nan)


def _compare_span(
    profile: ProfileData, span: int, trace: Trace, dead_zone_km: float, reverse: bool, launch_dbm: float | None
) -> SpanComparison:
    start_km, end_km = span_edges_km(profile)[span - 1 : span + 1]
    cells = np.flatnonzero((profile.z_km > start_km) & (profile.z_km < end_km))
    z_km, level_db = _along_span(trace, end_km - start_km, reverse)
    edges_km = profile.edges_km - start_km
    cell_db = _cell_means_db(z_km, level_db, edges_km[cells], edges_km[cells + 1])
    live = np.minimum(profile.z_km[cells] - start_km, end_km - profile.z_km[cells]) > dead_zone_km
    difference_db = np.where(live, profile.power_dbm[cells] - cell_db, np.nan)
    used = np.isfinite(difference_db)
    if used.sum() < 2:
        raise RxdspError(
            f"{trace.name} and span {span} share fewer than two cells outside the dead zones. "
            f"The trace covers {z_km[-1] - z_km[0]:.1f} km and the span {end_km - start_km:.1f} km. Check the order."
            + (f" It was read as {trace.reading}." if trace.reading else "")
        )
    if launch_dbm is None:
        shift_db = float(difference_db[used].mean())
    else:  # the trace's own start is hidden by the connector's reflection, so follow its slope back there
        first = np.flatnonzero(used)[:3]
        slope = np.median(np.diff(cell_db[used]) / np.diff(profile.z_km[cells][used]))
        shift_db = launch_dbm - np.median(cell_db[first] - slope * (profile.z_km[cells][first] - start_km))
    return SpanComparison(
        *(span, trace.name, start_km, end_km, profile.z_km[cells], cell_db + shift_db, difference_db - shift_db),
        *(z_km + start_km, level_db + shift_db, trace.reading),
    )


def _warnings(profile: ProfileData, trace: Trace, result: SpanComparison) -> list[str]:
    warnings, length_km = [f"{trace.name}: {trace.doubt}"] if trace.doubt else [], result.end_km - result.start_km
    fibre_km = min(length_km, float(trace.z_km[-1])) if trace.end_km is None else trace.end_km
    if abs(fibre_km - length_km) > max(0.5, 0.01 * length_km):
        warnings.append(
            f"{trace.name} ends at {fibre_km:.2f} km and span {result.span} is {length_km:.2f} km long. "
            "Check the order of the traces, the OTDR's group index and length_km."
            + (f" It was read as {trace.reading}." if trace.reading else "")
        )
    signal_nm = signal_wavelength_nm(profile)
    if trace.wavelength_nm and signal_nm and abs(trace.wavelength_nm - signal_nm) > 40:
        warnings.append(
            f"{trace.name} was taken at {trace.wavelength_nm:.0f} nm and the signal is at "
            f"{signal_nm:.0f} nm. The fibre's loss differs between them."
        )
    if unknown := int(np.isnan(profile.power_dbm[np.isin(profile.z_km, result.z_km)]).sum()):
        warnings.append(f"Span {result.span} has {unknown} cells with no positive estimate, which flatters its error.")
    return warnings


def compare(
    profile: ProfileData,
    traces: Sequence[Trace],
    spans: Sequence[int] = (),
    dead_zone_km: float = DEAD_ZONE_KM,
    reverse: bool = False,
    launch_dbm: Sequence[float] = (),
) -> Comparison:
    """An OTDR knows no absolute level, so each trace is shifted to fit its span, or to start at `launch_dbm`.

    `spans` numbers each trace's span from 1, where not every span has a trace.
    """
    count = len(span_edges_km(profile)) - 1
    numbers = list(spans) or list(range(1, count + 1))
    if len(traces) != len(numbers) or len(set(numbers)) < len(numbers) or not all(1 <= n <= count for n in numbers):
        raise RxdspError(
            f"There are {len(traces)} traces for spans {numbers}, of a link of {count}. Give one trace per span, "
            "in order, or say which span each belongs to with --span."
        )
    if len(launch_dbm) not in (0, 1, len(traces)):
        raise RxdspError("Give --launch-dbm once, or once for each trace.")
    levels = [launch_dbm[at % len(launch_dbm)] if launch_dbm else None for at in range(len(traces))]
    results = [
        _compare_span(profile, number, trace, dead_zone_km, reverse, level)
        for number, trace, level in zip(numbers, traces, levels, strict=True)
    ]
    warnings = [text for pair in zip(traces, results, strict=True) for text in _warnings(profile, *pair)]
    return Comparison(results, dead_zone_km, not launch_dbm, warnings)


def overlay(profile: ProfileData, traces: Sequence[Trace], points: int = 1000) -> list[dict[str, Any]]:
    """For drawing: `name`, `z_km` and `power_dbm` of each trace, thinned. The traces go with the first spans."""
    curves = []
    for span in compare(profile, traces, range(1, len(traces) + 1)).spans:
        every = slice(None, None, max(1, len(span.trace_z_km) // points))
        curves.append(plain({"name": span.name, "z_km": span.trace_z_km[every], "power_dbm": span.trace_dbm[every]}))
    return curves
