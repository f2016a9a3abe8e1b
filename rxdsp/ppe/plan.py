"""What a measurement will be able to show, worked out before it is made."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from rxdsp.link import Array
from rxdsp.ppe.events.linkfit import LinkFitter
from rxdsp.ppe.events.linkmodel import LinkModel
from rxdsp.ppe.events.search import DETECTION_CHANCE, candidates, threshold_sigmas
from rxdsp.ppe.events.shapes import Slopes
from rxdsp.ppe.link.layout import NEPERS_PER_DB, Layout
from rxdsp.ppe.link.stability import Spectrum


@dataclass(frozen=True)
class Conditions:
    """`symbols` are those of one capture. Every span is launched alike."""

    launch_dbm: float
    snr_db: float
    loss_db_per_km: float
    symbols: float
    polarisations: int = 2


@dataclass(frozen=True)
class Forecast:
    """`sigma_db` is each cell's error from one capture. `captures` would show the loss at each of `places_km`."""

    sigma_db: Array
    places_km: Array
    captures: Array


def forecast(
    layout: Layout, spectrum: Spectrum, given: Conditions, loss_db: float, false_alarm_rate: float
) -> Forecast:
    """The covariance is inv(Re[G'G]) / (2 SNR N polarisations) for N symbols in white noise.

    A loss is found when its whitened effect passes the search's threshold, and that grows as the root of N.
    """
    theory, ends_km = spectrum.theory(layout), np.array(layout.fibre.ends_km)
    information = 2 * 10 ** (given.snr_db / 10) * given.symbols * given.polarisations
    covariance = np.linalg.inv(theory.gram(given.polarisations)) / information
    fine_km, smearing = theory.smearing()
    alike = np.ones(len(ends_km) - 1)
    model = LinkModel(ends_km, ends_km, given.launch_dbm * alike, Slopes(given.loss_db_per_km * alike))
    power_mw = smearing @ model.mean_power(fine_km)
    fitter = LinkFitter(power_mw, covariance, fine_km, smearing)
    places_km, directions, strength, _ = candidates(fitter, fitter.fit(model))
    inside = np.min(abs(places_km[:, None] - ends_km), axis=1) > 1.5 * layout.step_km
    inside |= not inside.any()
    needed = threshold_sigmas(directions[:, inside], false_alarm_rate) + ndtri(DETECTION_CHANCE)
    effect = strength[inside] * -math.expm1(-NEPERS_PER_DB * loss_db) / NEPERS_PER_DB
    sigma_db = np.sqrt(np.diag(covariance)) / power_mw / NEPERS_PER_DB
    return Forecast(sigma_db, places_km[inside], np.ceil((needed / effect) ** 2))
