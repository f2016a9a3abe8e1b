"""Finding lumped losses, amplifiers and pumps by a likelihood-ratio test with a stated false-alarm rate."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from rxdsp.link import Array
from rxdsp.ppe.events.linkfit import LinkFit, LinkFitter
from rxdsp.ppe.events.linkmodel import LinkModel
from rxdsp.ppe.link.theory import SUBCELLS

MIN_STEP_DB = 0.05
MIN_AMPLIFIER_DB, AMPLIFIER_SIGMAS = 3.0, 3.0
MIN_PUMP_DB, FIRST_PUMP_DB = 1.0, 5.0
DETECTION_CHANCE = 0.9
# A step whose size cannot be known better than this lies on a span end, where the span's own level takes it.
MAX_STEP_SIGMA_DB = 10.0


@dataclass(frozen=True)
class Search:
    """The final fit, and at each of `places_km` the smallest further loss that would be found."""

    fitted: LinkFit
    places_km: Array
    detectable_db: Array


def threshold_sigmas(directions: Array, false_alarm_rate: float) -> float:
    """The level t that noise exceeds anywhere along the link at that rate.

    P = Q(t) + L exp(-t^2 / 2) / (2 pi), where L is the length of the path that the unit directions trace
    (Hotelling, 1939; Davies, Biometrika 74, 1987).
    """
    units = directions / np.linalg.norm(directions, axis=0)
    length = np.sum(np.arccos(np.clip(np.sum(units[:, 1:] * units[:, :-1], axis=0), -1, 1)))
    return float(brentq(lambda t: ndtr(-t) + length * math.exp(-t * t / 2) / (2 * math.pi) - false_alarm_rate, 0, 40))


def search(fitter: LinkFitter, start: LinkModel, false_alarm_rate: float, adds_pumps: bool = True) -> Search:
    """Add the likeliest step or pump while it is significant, then drop those that no longer are."""
    fitted, kinds = fitter.fit(start), (_with_step, _with_pump) if adds_pumps else (_with_step,)
    for _ in range(len(fitter.data) // 5 + len(start.levels_db)):
        if fitted.freedom < 3:
            break
        trials = [trial for more in kinds if (trial := more(fitter, fitted, false_alarm_rate))]
        if not trials:
            break
        fitted = _promoted(fitter, max(trials, key=lambda trial: _improvement(fitted, trial)))
    fitted = _pumps_pruned(fitter, fitted, false_alarm_rate)
    fitted = _pruned(fitter, fitted, false_alarm_rate)
    places, directions, strength, usable = candidates(fitter, fitted)
    needed = threshold_sigmas(directions[:, usable], false_alarm_rate) + ndtri(DETECTION_CHANCE)
    share = needed * math.sqrt(fitted.excess) / strength * math.log(10) / 10
    detectable_db = np.maximum(-10 * np.log10(np.where(usable & (share < 1), 1 - share, np.nan)), MIN_STEP_DB)
    return Search(fitted, places, detectable_db)


def _with_step(fitter: LinkFitter, fitted: LinkFit, false_alarm_rate: float) -> LinkFit | None:
    """The fit with the likeliest further step, if that is significant."""
    places, directions, strength, usable = candidates(fitter, fitted)
    threshold = threshold_sigmas(directions[:, usable], false_alarm_rate)
    sigmas = -(fitted.residual @ directions) / strength * usable
    best = int(np.argmax(abs(sigmas)))
    # The linear test undersells a large loss in a dark stretch, so near misses get the full fit too.
    if abs(sigmas[best]) < 0.8 * threshold:
        return None
    trial = fitter.fit(fitted.model.with_step(places[best], float(np.clip(sigmas[best] / strength[best], -6, 6))))
    return trial if _improvement(fitted, trial) > threshold**2 else None


def _pump_gains(model: LinkModel) -> dict[int, float]:
    return dict(zip(model.pumps.pumped, model.pumps.gain_db.tolist(), strict=True))


def _pump_sigmas(model: LinkModel, false_alarm_rate: float) -> float:
    """The level that noise exceeds in any of the spans at that rate."""
    return float(-ndtri(false_alarm_rate / len(model.levels_db)))


def _with_pump(fitter: LinkFitter, fitted: LinkFit, false_alarm_rate: float) -> LinkFit | None:
    """The fit with the likeliest further Raman pump, if that is significant."""
    if fitter.is_change:
        return None
    model, directions, threshold = (
        fitted.model,
        fitter.pump_directions(fitted),
        _pump_sigmas(fitted.model, false_alarm_rate),
    )
    sigmas = -(fitted.residual @ directions) / (np.linalg.norm(directions, axis=0) + 1e-30)
    sigmas[list(model.pumps.pumped)] = 0
    if sigmas[best := int(np.argmax(sigmas))] < 0.8 * threshold:
        return None
    pumped = model.with_pumps(_pump_gains(model) | {best: FIRST_PUMP_DB})
    # Span ends may have slid to stand in for the pump.
    at_rest = replace(pumped, ends_km=model.listed_km)
    trial = min(map(fitter.fit, (pumped, at_rest)), key=lambda one: one.misfit)
    return trial if _improvement(fitted, trial) > threshold**2 and trial.model.pumps.gain_db[-1] > MIN_PUMP_DB else None


def _pumps_pruned(fitter: LinkFitter, fitted: LinkFit, false_alarm_rate: float) -> LinkFit:
    """Each pump must still earn its place beside the steps, against the noise that the final misfit shows."""
    needed = _pump_sigmas(fitted.model, false_alarm_rate) ** 2 * fitted.excess
    for span in fitted.model.pumps.pumped:
        gains = _pump_gains(fitted.model)
        if gains[span] > max(MIN_PUMP_DB, 2 * math.sqrt(needed) * _pump_gains(fitted.sigmas)[span]):
            continue
        without = fitter.fit(fitted.model.with_pumps({k: db for k, db in gains.items() if k != span}))
        fitted = without if gains[span] < MIN_PUMP_DB or _improvement(without, fitted) < needed else fitted
    return fitted


def candidates(fitter: LinkFitter, fitted: LinkFit) -> tuple[Array, Array, Array, Array]:
    """For one more step: its places in km, its whitened effects (data, places), their norms, and the usable ones.

    The effects are per dB, so 1 / norm is the standard deviation of a step's size there.
    """
    places, directions = fitter.step_directions(fitted)
    strength = np.linalg.norm(directions, axis=0) + 1e-30
    gap_km = np.min(abs(places[:, None] - fitted.model.ends_km), axis=1)
    usable = (strength > 1 / MAX_STEP_SIGMA_DB) & (gap_km > 1.5 * np.gradient(places))
    return places, directions, strength, usable


def _improvement(before: LinkFit, after: LinkFit) -> float:
    """The fall in chi-square, which is twice the logarithm of the likelihood ratio."""
    return float(before.residual @ before.residual - after.residual @ after.residual)


def _at_end(fitter: LinkFitter, model: LinkModel) -> Array:
    """Next to a span end, a step can trade its size against the amplifier's gain and place."""
    cell = np.clip(np.searchsorted(fitter.fine_km, model.steps.km), 1, len(fitter.fine_km) - 1)
    cell_km = SUBCELLS * np.diff(fitter.fine_km)[cell - 1]
    return np.asarray(np.min(abs(model.steps.km[:, None] - model.ends_km), axis=1) < 1.5 * cell_km)


def _promoted(fitter: LinkFitter, fitted: LinkFit) -> LinkFit:
    """A large gain starts a span of its own."""
    model = fitted.model
    inside = (model.steps.km > model.ends_km[0]) & (model.steps.km < model.ends_km[-1]) & ~_at_end(fitter, model)
    is_large = -model.steps.db > np.maximum(MIN_AMPLIFIER_DB, AMPLIFIER_SIGMAS * fitted.sigmas.steps.db)
    gains_km = model.steps.km[is_large & inside]
    if fitter.is_change or not gains_km.size:
        return fitted
    for z_km in gains_km:
        model = model.with_amplifier(z_km)
    return fitter.fit(model)


def _pruned(fitter: LinkFitter, fitted: LinkFit, false_alarm_rate: float) -> LinkFit:
    """Each step must still earn its place beside the others, against the noise that the final misfit shows."""
    while fitted.model.steps.db.size:
        _, directions, _, usable = candidates(fitter, fitted)
        needed = threshold_sigmas(directions[:, usable], false_alarm_rate) ** 2 * fitted.excess
        model = fitted.model
        sigmas = abs(model.steps.db) / fitted.sigmas.steps.db
        doubtful = (sigmas**2 < needed) | ((model.steps.db < 0) & (not fitter.is_change))
        unfit = (abs(model.steps.db) < MIN_STEP_DB) | (_at_end(fitter, model) & doubtful)
        for index in np.argsort(sigmas):
            if unfit[index] or sigmas[index] ** 2 < 4 * needed:
                without = fitter.fit(model.without_step(int(index)))
                if unfit[index] or _improvement(without, fitted) < needed:
                    fitted = without
                    break
        else:
            break
    return fitted
