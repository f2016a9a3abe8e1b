"""A fit and its link model, in the units and tables that people read."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.events.linkfit import MAX_MISFIT, LinkFit
from rxdsp.ppe.events.linkmodel import LinkModel
from rxdsp.ppe.events.reading import FittedLink
from rxdsp.ppe.events.shapes import LumpedSteps, Pump
from rxdsp.ppe.events.step_search import MIN_STEP_DB
from rxdsp.ppe.events.unmodelled import unmodelled_db, unplaced_km
from rxdsp.ppe.fit.gauss_newton import ProfileFit
from rxdsp.ppe.parts.pdl import Pdl

DB_PER_NEPER = 10 / np.log(10)
# A span end with more gain than this is listed as an amplifier.
MIN_NAMED_GAIN_DB = 1.0
JUNCTION_SIGMAS, SHIFT_SIGMAS = 5.0, 2.5
# From this chance of a hidden loss on, a span's row says that it may hold one.
POSSIBLE_CHANCE = 0.1
TRAILED_SIGMA_DB = 1.0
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
    sigma_km = layout.z_km * beta2_tolerance / (np.sqrt(3) * total)
    sigma_km = np.hypot(sigma_km, unplaced_km(reading)[layout.fibre.span_of(layout.z_km)])
    return np.asarray(sigma_km * layout.slopes / DB_PER_NEPER)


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
    slopes = fitted.model.slopes_of(quantity)
    return quantity(fitted.model), np.sqrt(abs(np.einsum("ia,ij,ja->a", slopes, fitted.covariance, slopes)))


def end_levels_db(model: LinkModel) -> Array:
    """The power at the end of each span, ahead of any amplifier."""
    return model.level_db(model.ends_km[1:] - 1e-9)


def gains_db(model: LinkModel) -> Array:
    """At each span end inside the link."""
    return np.asarray(model.levels_db[1:] - end_levels_db(model)[:-1])


def spans(reading: FittedLink) -> list[dict[str, Any]]:
    """The rows of `spans` in profile.json. A pump that may be something else has no gain."""
    model, sigmas, rivals, misfit_db = (
        reading.search.fitted.model,
        reading.sigmas,
        reading.rivals,
        unmodelled_db(reading),
    )
    ends_km, count = model.listed_km, len(model.levels_db)
    loss_sigma_db = rivals.sigmas(model.slopes_of(lambda one: one.levels_db - end_levels_db(one)), np.eye(count))
    launch_errors_db = sigmas.levels_db, _pdl_spread_db(reading.fit, ends_km[:-1] + 1e-6), misfit_db
    # Dark fibre behind the link looks like a loss just ahead of its end.
    outside = reading.shifted.outside
    is_trailed = (np.arange(count) == count - 1) & bool(
        reading.fit.layout.fibre.trailing_beta2 or (outside and outside.behind)
    )
    columns = {
        "start_km": ends_km[:-1],
        "end_km": ends_km[1:],
        "launch_dbm": model.levels_db,
        "launch_sigma_db": np.linalg.norm(launch_errors_db, axis=0),
        "loss_db_per_km": model.slopes.db_per_km,
        "loss_sigma_db_per_km": np.hypot(sigmas.slopes.db_per_km, 2 * misfit_db / np.diff(ends_km)),
        "total_loss_db": model.levels_db - end_levels_db(model),
        "total_loss_sigma_db": np.linalg.norm([loss_sigma_db, 2 * misfit_db, TRAILED_SIGMA_DB * is_trailed], axis=0),
        "may_hold_loss": (rivals.loss_chances > POSSIBLE_CHANCE) | is_trailed,
    }
    rows = [{name: column[k].item() for name, column in columns.items()} for k in range(count)]
    for span, row in enumerate(rows):
        for prefix, pump in (("", Pump(span)), ("forward_", Pump(span, is_forward=True))):
            gain_db, sigma_db = 0.0, 0.0
            if pump in rivals.sure_pumps:
                gain_db, sigma_db = model.pumps.gains_db[pump], math.hypot(sigmas.pumps.gains_db[pump], misfit_db[span])
            is_known = pump in rivals.sure_pumps or pump not in model.pumps.pumps
            row |= {
                f"{prefix}raman_gain_db": gain_db if is_known else None,
                f"{prefix}raman_sigma_db": sigma_db if is_known else None,
            }
    return rows


def events(reading: FittedLink) -> list[dict[str, Any]]:
    """The rows of `events` in profile.json: each step that is sure, and each span end inside the link."""
    model, sigmas, misfit_db = reading.search.fitted.model, reading.sigmas, unmodelled_db(reading)
    sigmas_db = np.hypot(sigmas.steps.db, misfit_db[model.span_of(model.steps.km)])
    steps = np.c_[model.steps.km, sigmas.steps.km, -model.steps.db, sigmas_db][reading.rivals.sure_steps]
    found = [_event("loss" if step[2] < 0 else "gain", *step) for step in steps]
    sigmas_db = reading.rivals.sigmas(model.slopes_of(gains_db), np.eye(len(misfit_db))[:, :-1])
    sigmas_db = np.linalg.norm([sigmas_db, misfit_db[:-1], misfit_db[1:]], axis=0)
    for z_km, z_sigma_km, gain_db, sigma_db in np.c_[
        model.ends_km[1:-1], sigmas.ends_km[1:-1], gains_db(model), sigmas_db
    ]:
        # A pump may leave more power than the next span is given.
        is_pumped = any(pump.span == model.span_of(z_km) for pump in model.pumps.pumps)
        is_loss = -gain_db > max(JUNCTION_SIGMAS * sigma_db, MIN_STEP_DB) and not is_pumped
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
