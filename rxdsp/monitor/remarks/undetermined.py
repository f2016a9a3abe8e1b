"""Figures that the data do not determine become null, and so does the advice that rests on them."""

from dataclasses import replace
from typing import Any

import numpy as np

from rxdsp.ppe.events.describe import DB_PER_NEPER
from rxdsp.ppe.model.fibre import DATASHEET_SHARE
from rxdsp.ppe.model.layout import Layout
from rxdsp.ppe.model.ties import is_tied, tied_stretches
from rxdsp.profile import Profile

# A power that is not known within a factor of two may as well be 0, so its error bar in dB means nothing.
MAX_SIGMA_DB = 3.0
CELL_CURVES = ("power_dbm", "sigma_db", "power_mw", "sigma_mw", "anomaly_db", "derivative_db_per_km")
MAX_LISTED = 4
ADVICE = ("best_gain_db", "noise_figure_db", "assumes")

Row = dict[str, Any]


def _nulled(row: Row, key: str, sigma_key: str, most: float = MAX_SIGMA_DB) -> Row:
    return row if sigma_key not in row or row[sigma_key] <= most else row | {key: None, sigma_key: None}


def _span(span: Row) -> Row:
    span = _nulled(_nulled(span, "launch_dbm", "launch_sigma_db"), "total_loss_db", "total_loss_sigma_db")
    span = _nulled(span, "loss_db_per_km", "loss_sigma_db_per_km", MAX_SIGMA_DB / (span["end_km"] - span["start_km"]))
    return span | {"nonlinear_share": None} if span["launch_dbm"] is None and "nonlinear_share" in span else span


def _event(event: Row) -> Row:
    """A span end whose gain is unknown is called an amplifier only if it surely gains."""
    if event["kind"] not in ("amplifier", "junction") or event["gain_sigma_db"] <= MAX_SIGMA_DB:
        return event
    kind = "amplifier" if event["gain_db"] > 2 * event["gain_sigma_db"] else "junction"
    return _nulled(event, "gain_db", "gain_sigma_db") | {"kind": kind}


def without_tied_cells(profile: Profile, layout: Layout) -> Profile:
    """With no power in the cells of `layout` that are tied to other places, and with the list of those."""
    if not (groups := tied_stretches(layout.fibre)):
        return profile
    tied = is_tied(layout.fibre, layout.edges_km)
    curves: dict[str, Any] = {name: np.where(tied, np.nan, getattr(profile, name)) for name in CELL_CURVES}
    # A profile shows gamma P / D, and D is only the datasheet's.
    curves["sigma_db"] = np.hypot(curves["sigma_db"], DB_PER_NEPER * DATASHEET_SHARE)
    curves["sigma_mw"] = np.hypot(curves["sigma_mw"], profile.power_mw * DATASHEET_SHARE)
    curves["derivative_db_per_km"][1:][tied[:-1]] = np.nan
    longest = sorted(groups, key=lambda group: group[0][0] - group[0][1])[:MAX_LISTED]
    listed = [" = ".join(f"{near:.1f} to {far:.1f}" for near, far in group) + " km" for group in sorted(longest)]
    warning = (
        f"Dispersion compensation makes these stretches look alike: {'; '.join(listed)}"
        f"{' and more (see tied_km)' if len(groups) > MAX_LISTED else ''}. Only the sum of their nonlinear "
        "interference is measured, so their cells have no power. The spans' figures come from the link model."
    )
    tied_km = [list(map(list, group)) for group in groups]
    return replace(profile, tied_km=tied_km, warnings=[*profile.warnings, warning], **curves)


def without_undetermined(profile: Profile) -> Profile:
    """With null for each launch, span loss and gain whose sigma is over MAX_SIGMA_DB."""
    spans, quality = list(map(_span, profile.spans)), profile.quality
    if any(span["launch_dbm"] is None or span["total_loss_db"] is None for span in spans) and quality:
        spans = [span | {"best_launch_dbm": None} for span in spans]
        quality = {key: value for key, value in quality.items() if key not in ADVICE}
    is_unknown = np.array([span["launch_dbm"] is None for span in spans])
    is_unknown = is_unknown[np.searchsorted([span["end_km"] for span in spans[:-1]], profile.z_km)]
    model_dbm, anomaly_db = np.where(is_unknown, np.nan, [profile.model_dbm, profile.anomaly_db])
    events = list(map(_event, profile.events))
    return replace(profile, spans=spans, events=events, quality=quality, model_dbm=model_dbm, anomaly_db=anomaly_db)
