"""Errors of a span's figures that neither the fit nor its linear rivals show."""

from dataclasses import replace

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.events.linkfit import MAX_MISFIT, LinkFit, LinkFitter
from rxdsp.ppe.events.plausibility import bright_dcf, missing_gain_db
from rxdsp.ppe.events.pump_search import FIRST_PUMP_DB
from rxdsp.ppe.events.reading import FittedLink
from rxdsp.ppe.events.shapes import SLOPE_DB_PER_KM, Pump
from rxdsp.ppe.model.layout import NEPERS_PER_DB
from rxdsp.ppe.model.ties import DCF_BELOW_DB


def unmodelled_db(reading: FittedLink) -> Array:
    """For each span, the error that its sigmas would otherwise miss."""
    found, model = reading.search, reading.search.fitted.model
    # Three sigmas hold half of a gain that the model lacks. Other starts show how far off a bad fit may be.
    errors_db = [_misfit_db(reading), missing_gain_db(found.fitted) / 6]
    if found.fitted.fits_badly:
        apart_db = (
            abs(one.levels_db - model.levels_db) for one in found.others if len(one.ends_km) == len(model.ends_km)
        )
        errors_db.append(np.max([0 * model.levels_db, *apart_db], axis=0) / 2)
    if reading.fitter.ties:
        errors_db += [SLOPE_DB_PER_KM * unplaced_km(reading), _dcf_doubt_db(reading.fitter, found.fitted)]
    return np.asarray(np.linalg.norm(errors_db, axis=0))


def _misfit_db(reading: FittedLink) -> Array:
    """For each span of a model that fits badly: twice the RMS by which its cells miss the model beyond their noise.

    A line through a curve is furthest off at its ends, by about twice its RMS. The ends are what the figures give.
    """
    fitted, spans = reading.search.fitted, len(reading.search.fitted.model.levels_db)
    if not fitted.fits_badly:
        return np.zeros(spans)
    expected_mw = reading.smearing @ fitted.model.mean_power(reading.fine_km)
    variance = abs(np.diag(reading.covariance))
    span = fitted.model.span_of(fitted.model.link_km(reading.fit.layout.z_km))
    excess = np.bincount(span, (reading.fit.power_mw - expected_mw) ** 2 / variance - 1, spans)
    signal = np.bincount(span, expected_mw**2 / variance, spans) + 1e-9
    return np.asarray(2 / NEPERS_PER_DB * np.sqrt(np.maximum(excess, 0) / signal))


def unplaced_km(reading: FittedLink) -> Array:
    """For each span: the unlisted dispersion, in km of its fibre, if a link with ties shows a misfit that it may cause.

    Such a link's model cannot place it, and all of it may lie ahead.
    """
    fibre, counts = reading.fit.layout.fibre, reading.fitter.ties and reading.search.fitted.misfit > MAX_MISFIT
    return np.asarray(bool(counts) * abs(fibre.spare_beta2) / (abs(fibre.beta2_per_km) + 1e-3))


def _dcf_doubt_db(fitter: LinkFitter, fitted: LinkFit) -> Array:
    """For each span of bright compensating fibre, how far off its launch is if there is a backward pump ahead of it.

    The two look alike, but are too far apart in dB for a linear test. So the rival is fitted.
    """
    model, is_bright = fitted.model, bright_dcf(fitter, fitted.model)
    if not is_bright.any() or fitted.fits_badly:
        return DCF_BELOW_DB * is_bright
    pumps = {Pump(span): FIRST_PUMP_DB for span in np.flatnonzero(is_bright[1:]).tolist()} | model.pumps.gains_db
    rival = fitter.fit(replace(model, levels_db=model.levels_db - DCF_BELOW_DB * is_bright).with_pumps(pumps))
    return np.asarray(is_bright * np.hypot(rival.model.levels_db - model.levels_db, rival.sigmas.levels_db))
