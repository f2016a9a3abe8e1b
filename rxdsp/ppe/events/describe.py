"""A fit and its link model, in the units and tables that people read."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.events.linkfit import LinkFit
from rxdsp.ppe.events.linkmodel import LinkModel
from rxdsp.ppe.events.reading import FittedLink
from rxdsp.ppe.events.search import MIN_STEP_DB
from rxdsp.ppe.events.shapes import LumpedSteps
from rxdsp.ppe.inverse.refine import ProfileFit
from rxdsp.ppe.link.polarisation import Pdl

DB_PER_NEPER = 10 / np.log(10)
# A span end with more gain than this is listed as an amplifier.
MIN_NAMED_GAIN_DB = 1.0
JUNCTION_SIGMAS, SHIFT_SIGMAS = 5.0, 2.5
MAX_MISFIT = 2.0
ERROR_FLOOR = 0.001


def dbm(power_mw: Array) -> Array:
    """10 log10(P / 1 mW), and NaN where the estimate is not positive."""
    return np.asarray(10 * np.log10(np.where(power_mw > 0, power_mw, np.nan)))


def correlation(fit: ProfileFit) -> Array:
    """The correlation method's Re[G'y] per unit of gamma dz in each cell, scaled to a peak of 1."""
    per_km = fit.correlation / fit.layout.phase_per_mw(1)
    return np.asarray(per_km / abs(per_km).max())


def _excess_scatter(fitted: LinkFit) -> float:
    """The factor, from 1 to MAX_MISFIT, by which the cells' variance exceeds their covariance.

    Amplifier noise mixes with the signal in the fibre, and then scatters the cells more than its power says.
    """
    by_chance = 1 + 2 * np.sqrt(2 / max(fitted.freedom, 1))
    return min(fitted.misfit, MAX_MISFIT) if fitted.misfit > by_chance else 1.0


def _misplaced(reading: FittedLink, z_km: Array) -> tuple[Array, Array]:
    """The relative error of each cell's power if it lies otherwise in its span than `z_km` says, and its sigma.

    It counts where dispersion outside the spans is fitted, and behind an amplifier that clearly shows elsewhere.
    """
    fitted, axis_km = reading.search.fitted, reading.fit.layout.z_km
    model, span = fitted.model, fitted.model.span_of(z_km)
    into_km, sigma_km = with_sigma(fitted, lambda one: one.link_km(axis_km) - one.ends_km[span])
    shift_km = into_km - (z_km - model.listed_km[span])
    counts = _amplified_start(model)[span] & ((abs(shift_km) > SHIFT_SIGMAS * sigma_km) | (model.outside is not None))
    per_km = counts * model.slopes.db_per_km[span] / DB_PER_NEPER
    return -shift_km * per_km, sigma_km * per_km


def _amplified_start(model: LinkModel) -> Array:
    """For each span, whether a launch or an amplifier marks its start."""
    return np.append(True, gains_db(model) > MIN_NAMED_GAIN_DB)


def _pdl_spread_db(fit: ProfileFit, z_km: Array) -> Array:
    """How far the power at each place lies from its mean over all axes of the PDL elements, which is what is reported.

    It is |M|^2 / 2 for the product M of those ahead, and differs from 1 only behind two or more.
    """
    matrix, spread_db = np.eye(2), np.zeros(len(z_km))
    for part in fit.layout.fibre.parts:
        if isinstance(part, Pdl):
            matrix = part.matrix @ matrix
            spread_db[z_km >= part.z_km] = 10 * np.log10(np.sum(abs(matrix) ** 2) / 2)
    return spread_db


def _off_axis(reading: FittedLink, beta2_tolerance: float) -> Array:
    """The relative sigma of each cell's power, since the link's dispersion is followed only within that many ps^2.

    An even error in that range moves the link's end by tolerance / (root 3 |b2|), and the cells ahead in proportion.
    """
    layout = reading.fit.layout
    total = max(float(np.sum(abs(np.diff(layout.fibre.beta2)))), beta2_tolerance)
    return np.asarray(layout.z_km * beta2_tolerance / (np.sqrt(3) * total) * layout.slopes / DB_PER_NEPER)


def curves(reading: FittedLink, beta2_tolerance: float) -> dict[str, Any]:
    """The curves of profile.json, one value per cell.

    sigma_mw^2 is the covariance's diagonal times the excess scatter, plus the square of the error that the link
    model expects from steps inside cells and from `_misplaced` ones, plus those of ERROR_FLOOR and `_off_axis`.
    """
    fit, model = reading.fit, reading.search.fitted.model
    z_km, power_dbm = reading.shifted.link_km(fit.layout.z_km), dbm(fit.power_mw)
    expected_mw = reading.smearing @ model.mean_power(reading.fine_km)
    ringing_mw = expected_mw - model.mean_power(fit.layout.edges_km)
    variance = abs(np.diag(reading.covariance)) * _excess_scatter(reading.search.fitted)
    shift, unsure = _misplaced(reading, z_km)
    unsure = np.hypot(unsure, _off_axis(reading, beta2_tolerance))
    variance += (ringing_mw + shift * fit.power_mw) ** 2 + (ERROR_FLOOR**2 + unsure**2) * fit.power_mw**2
    sigma_mw = np.sqrt(variance)
    line_dbm = replace(model, steps=LumpedSteps()).level_db(z_km)
    scatter_db = (power_dbm - dbm(expected_mw))[np.isfinite(power_dbm - dbm(expected_mw))]
    return {
        "z_km": z_km,
        "edges_km": reading.shifted.link_km(fit.layout.edges_km),
        "power_dbm": power_dbm,
        "power_mw": fit.power_mw,
        "sigma_mw": sigma_mw,
        "sigma_db": DB_PER_NEPER * sigma_mw / np.where(fit.power_mw > 0, fit.power_mw, np.nan),
        "model_dbm": model.level_db(model.link_km(fit.layout.z_km)),
        "detectable_loss_db": np.interp(z_km, reading.search.places_km, reading.search.detectable_db),
        "anomaly_db": line_dbm - power_dbm,
        "anomaly_threshold_db": float(4 * np.sqrt(np.mean(scatter_db**2))) if scatter_db.size else None,
        "derivative_db_per_km": np.r_[np.nan, -np.diff(power_dbm) / np.diff(z_km)],
    }


def with_sigma(fitted: LinkFit, quantity: Callable[[LinkModel], Array]) -> tuple[Array, Array]:
    """Quantities that follow from the model, and their standard deviations by linear propagation."""
    model, value = fitted.model, quantity(fitted.model)
    steps = 1e-5 * np.eye(len(model.vector))
    slopes = np.array([quantity(model.with_vector(model.vector + step)) - value for step in steps]) * 1e5
    return value, np.sqrt(abs(np.einsum("ia,ij,ja->a", slopes, fitted.covariance, slopes)))


def end_levels_db(model: LinkModel) -> Array:
    """The power at the end of each span, ahead of any amplifier."""
    return model.level_db(model.ends_km[1:] - 1e-9)


def gains_db(model: LinkModel) -> Array:
    """At each span end inside the link."""
    return np.asarray(model.levels_db[1:] - end_levels_db(model)[:-1])


def spans(reading: FittedLink) -> list[dict[str, Any]]:
    """The rows of `spans` in profile.json."""
    fitted = reading.search.fitted
    model, sigmas = fitted.model, fitted.sigmas
    loss_db, loss_sigma_db = with_sigma(fitted, lambda m: m.levels_db - end_levels_db(m))
    ends_km = model.listed_km
    columns = {
        "start_km": ends_km[:-1],
        "end_km": ends_km[1:],
        "launch_dbm": model.levels_db,
        "launch_sigma_db": np.hypot(sigmas.levels_db, _pdl_spread_db(reading.fit, ends_km[:-1] + 1e-6)),
        "loss_db_per_km": model.slopes.db_per_km,
        "loss_sigma_db_per_km": sigmas.slopes.db_per_km,
        "total_loss_db": loss_db,
        "total_loss_sigma_db": loss_sigma_db,
        "raman_gain_db": model.pumps.by_span(len(loss_db)),
        "raman_sigma_db": sigmas.pumps.by_span(len(loss_db)),
    }
    return [{name: float(column[k]) for name, column in columns.items()} for k in range(len(loss_db))]


def events(fitted: LinkFit) -> list[dict[str, Any]]:
    """The rows of `events` in profile.json: each step, and each span end inside the link."""
    model, sigmas = fitted.model, fitted.sigmas
    found = [
        _event("loss" if size_db > 0 else "gain", z_km, z_sigma_km, -size_db, sigma_db)
        for z_km, z_sigma_km, size_db, sigma_db in zip(
            model.steps.km, sigmas.steps.km, model.steps.db, sigmas.steps.db, strict=True
        )
    ]
    gains = with_sigma(fitted, gains_db)
    for z_km, z_sigma_km, gain_db, sigma_db in zip(model.ends_km[1:-1], sigmas.ends_km[1:-1], *gains, strict=True):
        # A pump may leave more power than the next span is given.
        is_loss = (
            -gain_db > max(JUNCTION_SIGMAS * sigma_db, MIN_STEP_DB) and model.span_of(z_km) not in model.pumps.pumped
        )
        kind = "amplifier" if gain_db > MIN_NAMED_GAIN_DB else "loss" if is_loss else "junction"
        found.append(_event(kind, z_km, z_sigma_km, gain_db, sigma_db))
    return found


def _event(kind: str, z_km: float, z_sigma_km: float, gain_db: float, sigma_db: float) -> dict[str, Any]:
    """One row. A loss has its size as a positive `loss_db`."""
    name, size_db = ("loss", -gain_db) if kind == "loss" else ("gain", gain_db)
    numbers = {"z_km": z_km, "z_sigma_km": z_sigma_km, f"{name}_db": size_db, f"{name}_sigma_db": sigma_db}
    return {"kind": kind} | {key: float(value) for key, value in numbers.items()}


def achieved_resolution_km(fit: ProfileFit) -> float:
    """The link's length over the number of independent values in the estimate."""
    independent = fit.layout.size if fit.solution.blur is None else np.trace(fit.solution.blur)
    return float(fit.layout.edges_km[-1] / independent)
