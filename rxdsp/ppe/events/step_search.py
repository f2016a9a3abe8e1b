"""Adding lumped steps to a link model by a likelihood-ratio test, and dropping those that do not earn their place."""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from rxdsp.link import Array
from rxdsp.ppe.events.candidates import SITE_KM
from rxdsp.ppe.events.linkfit import LinkFit, LinkFitter
from rxdsp.ppe.events.linkmodel import LinkModel
from rxdsp.ppe.events.plausibility import (
    NEAR_MISS,
    improvement,
)
from rxdsp.ppe.model.theory import SUBCELLS

MIN_STEP_DB, FIRST_STEP_DB = 0.05, 1.0
MIN_AMPLIFIER_DB, AMPLIFIER_SIGMAS = 3.0, 3.0
# A step whose size cannot be known better than this lies on a span end, where the span's own level takes it.
MAX_STEP_SIGMA_DB = 10.0


def threshold_sigmas(directions: Array, false_alarm_rate: float) -> float:
    """The level t that noise exceeds anywhere along the link at that rate.

    P = Q(t) + L exp(-t^2 / 2) / (2 pi), where L is the length of the path that the unit directions trace
    (Hotelling, 1939; Davies, Biometrika 74, 1987).
    """
    units = directions / np.linalg.norm(directions, axis=0)
    length = np.sum(np.arccos(np.clip(np.sum(units[:, 1:] * units[:, :-1], axis=0), -1, 1)))
    return float(brentq(lambda t: ndtr(-t) + length * math.exp(-t * t / 2) / (2 * math.pi) - false_alarm_rate, 0, 40))


def candidates(fitter: LinkFitter, fitted: LinkFit) -> tuple[Array, Array, Array, Array]:
    """For one more step: its places in km, its whitened effects (data, places), their norms, and the usable ones.

    The effects are per dB, so 1 / norm is the standard deviation of a step's size there.
    """
    places, effects = fitter.step_effects(fitted.model)
    directions = fitter.beyond_model(fitted, effects)
    strength = np.linalg.norm(directions, axis=0) + 1e-30
    gap_km = np.min(abs(places[:, None] - fitted.model.ends_km), axis=1)
    usable = (strength > 1 / MAX_STEP_SIGMA_DB) & (gap_km > 1.5 * np.gradient(places))
    return places, directions, strength, usable


def with_further_step(fitter: LinkFitter, fitted: LinkFit, false_alarm_rate: float) -> list[LinkFit]:
    """The fit with the likeliest further step, if that is significant. A gain has the likeliest loss as its rival."""
    places, directions, strength, usable = candidates(fitter, fitted)
    threshold = threshold_sigmas(directions[:, usable], false_alarm_rate)
    sigmas = -(fitted.residual @ directions) / strength * usable
    model, likeliest, starts = fitted.model, int(np.argmax(abs(sigmas))), []
    for best in {likeliest, likeliest if fitter.is_change else int(np.argmax(sigmas))}:
        if abs(sigmas[best]) >= NEAR_MISS * threshold:
            size_db = float(np.clip(sigmas[best] / strength[best], -6, 6))
            starts.append(model.with_step(places[best], size_db))
    # A span end may have slid on to a loss beside it.
    slid_km = np.nan_to_num(abs(model.ends_km - model.stated_km))
    if starts and slid_km[end := int(slid_km.argmax())] > SITE_KM:
        at_rest = replace(model, ends_km=np.where(np.arange(len(slid_km)) == end, model.stated_km, model.ends_km))
        starts.append(at_rest.with_step(model.ends_km[end], FIRST_STEP_DB))
    return [trial for trial in map(fitter.fit, starts) if improvement(fitted, trial) > threshold**2]


def is_beside_end(fitter: LinkFitter, model: LinkModel) -> Array:
    """For each step. Next to a span end, or a place tied to one, it can trade its size against the gain there."""
    cell = np.clip(np.searchsorted(fitter.fine_km, model.steps.km), 1, len(fitter.fine_km) - 1)
    cell_km = SUBCELLS * np.diff(fitter.fine_km)[cell - 1]
    ends_km = np.r_[model.ends_km, fitter.ties.ends_km] if fitter.ties else model.ends_km
    return np.asarray(np.min(abs(model.steps.km[:, None] - ends_km), axis=1) < 1.5 * cell_km)


def with_amplifiers(fitter: LinkFitter, fitted: LinkFit) -> LinkFit:
    """A large gain starts a span of its own."""
    model = fitted.model
    inside = (model.steps.km > model.ends_km[0]) & (model.steps.km < model.ends_km[-1]) & ~is_beside_end(fitter, model)
    is_large = -model.steps.db > np.maximum(MIN_AMPLIFIER_DB, AMPLIFIER_SIGMAS * fitted.sigmas.steps.db)
    gains_km = model.steps.km[is_large & inside]
    if fitter.holds_ends or not gains_km.size:
        return fitted
    for z_km in gains_km:
        model = model.with_amplifier(z_km)
    return fitter.fit(model)


def steps_pruned(fitter: LinkFitter, fitted: LinkFit, false_alarm_rate: float) -> LinkFit:
    """Each step must still earn its place beside the others, against the noise that the final misfit shows."""
    while fitted.model.steps.db.size:
        _, directions, _, usable = candidates(fitter, fitted)
        needed = threshold_sigmas(directions[:, usable], false_alarm_rate) ** 2 * fitted.excess
        model = fitted.model
        sigmas = abs(model.steps.db) / fitted.sigmas.steps.db
        doubtful = sigmas**2 < needed if fitter.is_change else model.steps.db < 0
        unfit = (abs(model.steps.db) < MIN_STEP_DB) | (is_beside_end(fitter, model) & doubtful)
        for index in np.argsort(sigmas):
            if unfit[index] or sigmas[index] ** 2 < 4 * needed:
                without = fitter.fit(model.without_step(int(index)))
                if unfit[index] or improvement(without, fitted) < needed:
                    fitted = without
                    break
        else:
            break
    return fitted
