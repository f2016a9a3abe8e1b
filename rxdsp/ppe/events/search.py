"""Finding lumped losses, amplifiers and pumps by a likelihood-ratio test with a stated false-alarm rate."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from rxdsp.link import Array
from rxdsp.ppe.events import expectations
from rxdsp.ppe.events.candidates import SITE_KM
from rxdsp.ppe.events.linkfit import LinkFit, LinkFitter
from rxdsp.ppe.events.linkmodel import LinkModel
from rxdsp.ppe.events.shapes import LumpedSteps, Pump
from rxdsp.ppe.link.theory import SUBCELLS
from rxdsp.ppe.link.ties import DCF_BELOW_DB

MIN_STEP_DB = 0.05
MIN_AMPLIFIER_DB, AMPLIFIER_SIGMAS = 3.0, 3.0
MIN_PUMP_DB, FIRST_PUMP_DB, FIRST_STEP_DB = 1.0, 5.0, 1.0
DETECTION_CHANCE = 0.9
# A step whose size cannot be known better than this lies on a span end, where the span's own level takes it.
MAX_STEP_SIGMA_DB = 10.0
MIN_FREEDOM = 3
# The linear test undersells a large change in a dark stretch, so what reaches this share of it gets the full fit.
NEAR_MISS = 0.8


@dataclass(frozen=True)
class Search:
    """The final fit. A further loss at one of `places_km` is found if it takes that `detectable_share` of the power."""

    fitted: LinkFit
    places_km: Array
    detectable_share: Array

    @property
    def detectable_db(self) -> Array:
        """The smallest loss that would be found at each place. NaN where not even a cut would."""
        share = np.where(self.detectable_share < 1, self.detectable_share, np.nan)
        return np.asarray(np.maximum(-10 * np.log10(1 - share), MIN_STEP_DB))


def threshold_sigmas(directions: Array, false_alarm_rate: float) -> float:
    """The level t that noise exceeds anywhere along the link at that rate.

    P = Q(t) + L exp(-t^2 / 2) / (2 pi), where L is the length of the path that the unit directions trace
    (Hotelling, 1939; Davies, Biometrika 74, 1987).
    """
    units = directions / np.linalg.norm(directions, axis=0)
    length = np.sum(np.arccos(np.clip(np.sum(units[:, 1:] * units[:, :-1], axis=0), -1, 1)))
    return float(brentq(lambda t: ndtr(-t) + length * math.exp(-t * t / 2) / (2 * math.pi) - false_alarm_rate, 0, 40))


def search(fitter: LinkFitter, start: LinkModel, false_alarm_rate: float, adds_pumps: bool = True) -> Search:
    """The model with all significant steps and pumps, and what further loss would have been found.

    Large pumps bend a span too far for the linear tests. So a doubtful result is tried again from pumps in all spans:
    backward ones, and then both kinds.
    """
    adds_pumps = adds_pumps and not fitter.is_change
    fitted = _completed(fitter, fitter.fit(start), false_alarm_rate, adds_pumps)
    for are_forward in ((False,), (False, True)) if adds_pumps else ():
        if _is_doubtful(fitter, fitted, start):
            fitted = _better_from_pumps(fitter, fitted, start, are_forward, false_alarm_rate)
    places, directions, strength, usable = candidates(fitter, fitted)
    needed = threshold_sigmas(directions[:, usable], false_alarm_rate) + ndtri(DETECTION_CHANCE)
    share = needed * math.sqrt(fitted.excess) / strength * math.log(10) / 10
    return Search(fitted, places, np.where(usable, share, np.inf))


def _better_from_pumps(
    fitter: LinkFitter, fitted: LinkFit, start: LinkModel, are_forward: tuple[bool, ...], false_alarm_rate: float
) -> LinkFit:
    """The better of `fitted` and of a search that begins with such pumps in all transmission fibre."""
    spans = np.flatnonzero(~fitter.is_dcf(start)).tolist()
    everywhere = {Pump(span, is_forward): FIRST_PUMP_DB for span in spans for is_forward in are_forward}
    pumped = _pumps_pruned(fitter, fitter.fit(start.with_pumps(everywhere)), false_alarm_rate)
    if not pumped.model.pumps.pumps or _spare_freedom(fitter, pumped) < 0:
        return fitted
    trials = fitted, _completed(fitter, pumped, false_alarm_rate, adds_pumps=True)
    price = _pump_sigmas(start, false_alarm_rate) ** 2 * min(trial.excess for trial in trials)
    return min(trials, key=lambda trial: _cost(fitter, trial) + price * _features(trial.model))


def _spare_freedom(fitter: LinkFitter, fitted: LinkFit) -> int:
    """The config gives the span ends too, so they need not cost a degree of freedom."""
    return fitted.freedom + (0 if fitter.is_change else len(fitted.model.levels_db) - 1)


def _completed(fitter: LinkFitter, fitted: LinkFit, false_alarm_rate: float, adds_pumps: bool) -> LinkFit:
    """Add the likeliest step or pump while it is significant, then drop those that no longer are."""
    spans = len(fitted.model.levels_db)
    for _ in range(len(fitter.data) // 5 + spans):
        # A step takes two. A bad fit may spend its last ones, since rivals are judged well only about a good one.
        if _spare_freedom(fitter, fitted) < (2 if fitted.fits_badly and not fitter.is_change else MIN_FREEDOM):
            break
        trials = _with_steps(fitter, fitted, false_alarm_rate)
        trials += _with_pumps(fitter, fitted, false_alarm_rate) if adds_pumps else ()
        if not trials:
            break
        fitted = _promoted(fitter, trials[0] if len(trials) == 1 else min(trials, key=partial(_cost, fitter)))
    return _pruned(fitter, _pumps_pruned(fitter, fitted, false_alarm_rate), false_alarm_rate)


def _is_doubtful(fitter: LinkFitter, fitted: LinkFit, start: LinkModel) -> bool:
    """Whether the model fits badly, or holds a gain, a slope or a bright DCF that pumps could be the cause of."""
    model = fitted.model
    is_flat = model.slopes.db_per_km + 2 * fitted.sigmas.slopes.db_per_km < expectations.LEAST_DB_PER_KM
    has_gain = np.any(model.steps.db < 0) or len(model.levels_db) > len(start.levels_db)
    return bool(fitted.fits_badly or has_gain or is_flat.any() or _bright_dcf(fitter, model).any())


def _bright_dcf(fitter: LinkFitter, model: LinkModel) -> Array:
    """For each span, whether it is compensating fibre that is launched nearly as high as the line."""
    is_dcf = fitter.is_dcf(model)
    return np.asarray(is_dcf & (model.levels_db > np.median(model.levels_db[~is_dcf]) - DCF_BELOW_DB / 2))


def dcf_doubt_db(fitter: LinkFitter, fitted: LinkFit) -> Array:
    """For each span of bright compensating fibre, how far off its launch is if there is a backward pump ahead of it.

    The two look alike, but are too far apart in dB for a linear test. So the rival is fitted.
    """
    model, is_bright = fitted.model, _bright_dcf(fitter, fitted.model)
    if not is_bright.any() or fitted.fits_badly:
        return DCF_BELOW_DB * is_bright
    pumps = {Pump(span): FIRST_PUMP_DB for span in np.flatnonzero(is_bright[1:]).tolist()} | model.pumps.gains_db
    rival = fitter.fit(replace(model, levels_db=model.levels_db - DCF_BELOW_DB * is_bright).with_pumps(pumps))
    return np.asarray(is_bright * np.hypot(rival.model.levels_db - model.levels_db, rival.sigmas.levels_db))


def _features(model: LinkModel) -> int:
    """The count of its spans, steps and pumps."""
    return len(model.levels_db) + len(model.steps.km) + len(model.pumps.pumps)


def _cost(fitter: LinkFitter, fitted: LinkFit) -> float:
    """Chi-square, less twice the logarithm of how usual the model's slopes, steps and pumps are."""
    model = fitted.model
    chances = [expectations.LOSS_CHANCE if size_db > 0 else expectations.GAIN_CHANCE for size_db in model.steps.db]
    chances += [
        expectations.FORWARD_PUMP_CHANCE if pump.is_forward else expectations.BACKWARD_PUMP_CHANCE
        for pump in model.pumps.pumps
    ]
    usual = expectations.ln_attenuation_density(
        model.slopes.db_per_km, fitted.sigmas.slopes.db_per_km**2, fitter.is_dcf(model)
    )
    return float(fitted.residual @ fitted.residual - 2 * (usual + np.log(chances).sum()))


def _with_steps(fitter: LinkFitter, fitted: LinkFit, false_alarm_rate: float) -> list[LinkFit]:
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
    return [trial for trial in map(fitter.fit, starts) if _improvement(fitted, trial) > threshold**2]


def _pump_sigmas(model: LinkModel, false_alarm_rate: float) -> float:
    """The level that noise exceeds at either end of any span at that rate."""
    return float(-ndtri(false_alarm_rate / (2 * len(model.levels_db))))


def _with_pumps(fitter: LinkFitter, fitted: LinkFit, false_alarm_rate: float) -> Iterator[LinkFit]:
    """The significant fits with a backward pump, a forward one or both, in the span that is likeliest to have any.

    Two pumps bend the span's line in opposite ways, so neither may show without the other.
    """
    model, threshold = fitted.model, _pump_sigmas(fitted.model, false_alarm_rate)
    effects, gains_db = fitter.pump_effects(model), model.pumps.gains_db
    directions = fitter.beyond_model(fitted, effects.reshape(len(effects), -1)).reshape(-1, *effects.shape[1:])
    normals, gradients = (
        np.einsum("dsi,dsj->sij", directions, directions),
        -np.tensordot(fitted.residual, directions, 1),
    )
    falls, is_dcf = dict[tuple[Pump, ...], float](), fitter.is_dcf(model)
    for span, (normal, gradient) in enumerate(zip(normals, gradients, strict=True)):
        for chosen in ([0], [1], [0, 1]):
            pumps = tuple(Pump(span, bool(is_forward)) for is_forward in chosen)
            sizes_db = np.linalg.solve(normal[np.ix_(chosen, chosen)] + 1e-9 * np.eye(len(chosen)), gradient[chosen])
            if sizes_db.min() > 0 and not gains_db.keys() & pumps and not is_dcf[span]:
                falls[pumps] = float(sizes_db @ gradient[chosen])
    span = max(falls, key=falls.__getitem__, default=(Pump(0),))[0].span
    for pumps in (pumps for pumps in falls if pumps[0].span == span and falls[pumps] > (NEAR_MISS * threshold) ** 2):
        pumped, kept = (
            model.with_pumps(gains_db | dict.fromkeys(pumps, FIRST_PUMP_DB)),
            model.span_of(model.steps.km) != span,
        )
        # Steps, and span ends that have slid, may have stood in for the pumps.
        at_rest = replace(
            pumped, ends_km=model.listed_km, steps=LumpedSteps(model.steps.km[kept], model.steps.db[kept])
        )
        trial = min(map(fitter.fit, (pumped, at_rest)), key=partial(_cost, fitter))
        is_real = trial.model.pumps.gain_db[-len(pumps) :].min() > MIN_PUMP_DB
        if is_real and _improvement(fitted, trial) > len(pumps) * threshold**2:
            yield trial


def _pumps_pruned(fitter: LinkFitter, fitted: LinkFit, false_alarm_rate: float) -> LinkFit:
    """Each pump must still earn its place beside the steps, against the noise that the final misfit shows."""
    while gains := fitted.model.pumps.gains_db:
        needed, sigmas = _pump_sigmas(fitted.model, false_alarm_rate) ** 2 * fitted.excess, fitted.sigmas.pumps.gains_db
        doubtful = [pump for pump in gains if gains[pump] < max(MIN_PUMP_DB, 2 * math.sqrt(needed) * sigmas[pump])]
        doubtful.sort(key=lambda pump: gains[pump] / sigmas[pump])
        # Spans hardly depend on one another, so each can lose its weakest pump in one go, if that is too small.
        weakest = {pump.span: pump for pump in reversed(doubtful)}
        too_small = {pump for pump in weakest.values() if gains[pump] < max(MIN_PUMP_DB, sigmas[pump])}
        for dropped in [too_small] if too_small else [{pump} for pump in doubtful]:
            without = fitter.fit(fitted.model.with_pumps({pump: gains[pump] for pump in gains if pump not in dropped}))
            if too_small or _improvement(without, fitted) < needed:
                fitted = without
                break
        else:
            break
    return fitted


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


def _improvement(before: LinkFit, after: LinkFit) -> float:
    """The fall in chi-square, which is twice the logarithm of the likelihood ratio."""
    return float(before.residual @ before.residual - after.residual @ after.residual)


def is_beside_end(fitter: LinkFitter, model: LinkModel) -> Array:
    """For each step. Next to a span end, or a place tied to one, it can trade its size against the gain there."""
    cell = np.clip(np.searchsorted(fitter.fine_km, model.steps.km), 1, len(fitter.fine_km) - 1)
    cell_km = SUBCELLS * np.diff(fitter.fine_km)[cell - 1]
    ends_km = np.r_[model.ends_km, fitter.ties.ends_km] if fitter.ties else model.ends_km
    return np.asarray(np.min(abs(model.steps.km[:, None] - ends_km), axis=1) < 1.5 * cell_km)


def _promoted(fitter: LinkFitter, fitted: LinkFit) -> LinkFit:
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


def _pruned(fitter: LinkFitter, fitted: LinkFit, false_alarm_rate: float) -> LinkFit:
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
                if unfit[index] or _improvement(without, fitted) < needed:
                    fitted = without
                    break
        else:
            break
    return fitted
