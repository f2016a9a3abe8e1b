"""Adding Raman pumps to a link model by a likelihood-ratio test, and dropping those that do not earn their place."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import ndtri

from rxdsp.ppe.events.linkfit import LinkFit, LinkFitter
from rxdsp.ppe.events.linkmodel import LinkModel
from rxdsp.ppe.events.plausibility import (
    NEAR_MISS,
    cost,
    improvement,
)
from rxdsp.ppe.events.shapes import LumpedSteps, Pump

MIN_PUMP_DB, FIRST_PUMP_DB = 1.0, 5.0


def pump_sigmas(model: LinkModel, false_alarm_rate: float) -> float:
    """The level that noise exceeds at either end of any span at that rate."""
    return float(-ndtri(false_alarm_rate / (2 * len(model.levels_db))))


def with_further_pumps(fitter: LinkFitter, fitted: LinkFit, false_alarm_rate: float) -> Iterator[LinkFit]:
    """The significant fits with a backward pump, a forward one or both, in the span that is likeliest to have any.

    Two pumps bend the span's line in opposite ways, so neither may show without the other.
    """
    model, threshold = fitted.model, pump_sigmas(fitted.model, false_alarm_rate)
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
        trial = min(map(fitter.fit, (pumped, at_rest)), key=partial(cost, fitter))
        is_real = trial.model.pumps.gain_db[-len(pumps) :].min() > MIN_PUMP_DB
        if is_real and improvement(fitted, trial) > len(pumps) * threshold**2:
            yield trial


def pumps_pruned(fitter: LinkFitter, fitted: LinkFit, false_alarm_rate: float) -> LinkFit:
    """Each pump must still earn its place beside the steps, against the noise that the first misfit shows."""
    needed = pump_sigmas(fitted.model, false_alarm_rate) ** 2 * fitted.excess
    while gains := fitted.model.pumps.gains_db:
        sigmas = fitted.sigmas.pumps.gains_db
        doubtful = [pump for pump in gains if gains[pump] < max(MIN_PUMP_DB, 2 * math.sqrt(needed) * sigmas[pump])]
        doubtful.sort(key=lambda pump: gains[pump] / sigmas[pump])
        # Spans hardly depend on one another, so each can lose its weakest pump in one go, if that is too small.
        weakest = {pump.span: pump for pump in reversed(doubtful)}
        too_small = {pump for pump in weakest.values() if gains[pump] < MIN_PUMP_DB}
        unseen = {pump for pump in weakest.values() if gains[pump] < sigmas[pump]}
        for dropped in [too_small] if too_small else [unseen] * (len(unseen) > 1) + [{pump} for pump in doubtful]:
            without = fitter.fit(fitted.model.with_pumps({pump: gains[pump] for pump in gains if pump not in dropped}))
            if too_small or improvement(without, fitted) < needed + len(dropped) - 1:
                fitted = without
                break
        else:
            break
    return fitted
