"""Rival explanations of a change in a span: lumped losses, or a loss that is spread along it.

A span's launch is free under both. Each step and each slope costs as much chi-square as a step needs to be
significant, and the cheaper explanation is taken (penalised likelihood).
"""

from dataclasses import dataclass, replace

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.events.linkfit import LinkFit, LinkFitter
from rxdsp.ppe.events.linkmodel import LinkModel
from rxdsp.ppe.events.search import candidates, search, threshold_sigmas
from rxdsp.ppe.events.shapes import HELD_SLOPE_SIGMA, SLOPE_SIGMA, LumpedSteps, Prior, Slopes

# Of chi-square: three sigmas.
CLEAR_LEAD = 9.0


@dataclass(frozen=True)
class Explanation:
    """For each span: whether it is `aged`, and so has a slope; and whether the rival fits nearly as well."""

    fitted: LinkFit
    aged: Array
    is_close: Array


def explain(fitter: LinkFitter, ends_km: Array, false_alarm_rate: float) -> Explanation:
    """The cheapest explanation of a change. Spans that hold a step, or lean, are each tried with a slope."""
    fitted = search(fitter, fitter.start(ends_km, np.zeros(len(ends_km) - 1)), false_alarm_rate).fitted
    _, directions, _, usable = candidates(fitter, fitted)
    price = threshold_sigmas(directions[:, usable], false_alarm_rate) ** 2
    leaning = np.flatnonzero(np.divide(*further_slopes(fitter, fitted)) ** 2 > price / 2)
    aged, is_close = np.zeros((2, len(ends_km) - 1), bool)
    for span in np.union1d(leaning, fitted.model.span_of(fitted.model.steps.km)):
        trial = search(fitter, _with_slope(fitted.model, aged, span), false_alarm_rate).fitted
        more_steps = len(trial.model.steps.km) - len(fitted.model.steps.km)
        gain = (fitted.residual @ fitted.residual - trial.residual @ trial.residual) / min(fitted.excess, trial.excess)
        lead = gain - price * (1 + more_steps)
        is_close[span] = abs(lead) < CLEAR_LEAD and more_steps < 0
        if lead > 0:
            fitted, aged[span] = trial, True
    return Explanation(fitted, aged, is_close)


def further_slopes(fitter: LinkFitter, fitted: LinkFit) -> tuple[Array, Array]:
    """The spread loss in dB that each span whose slope is held would take, to first order, and its sigma."""
    directions = fitter.slope_directions(fitted)
    strength = np.linalg.norm(directions, axis=0) + 1e-30
    return -(fitted.residual @ directions) / strength**2, np.sqrt(fitted.excess) / strength


def _with_slope(model: LinkModel, aged: Array, span: int) -> LinkModel:
    """With a free slope in place of the steps of `span`."""
    kept, is_free = model.span_of(model.steps.km) != span, aged | (np.arange(len(aged)) == span)
    prior = Prior(np.zeros(len(aged)), np.where(is_free, SLOPE_SIGMA, HELD_SLOPE_SIGMA))
    steps = LumpedSteps(model.steps.km[kept], model.steps.db[kept])
    return replace(model, slopes=Slopes(model.slopes.db_per_km, prior), steps=steps)
