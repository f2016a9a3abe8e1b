"""Rival explanations of a change in a span: lumped losses, or a loss that is spread along it.

A span's launch is free under both. Each step, slope and launch that has moved costs as much chi-square as a step
needs to be significant, and the cheaper explanation is taken (penalised likelihood):

    cost = chi-square + sum of min(z^2, price),

where z is how many sigmas each lies from what it was before the link's latest change, and infinite for a new one.
"""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.events.linkfit import LinkFit, LinkFitter
from rxdsp.ppe.events.linkmodel import LinkModel
from rxdsp.ppe.events.search import search
from rxdsp.ppe.events.shapes import HELD_SLOPE_SIGMA, SLOPE_SIGMA, LumpedSteps, Prior, Slopes
from rxdsp.ppe.events.step_search import candidates, threshold_sigmas

# Of chi-square: three sigmas.
CLEAR_LEAD = 9.0
HELD_STEP_SIGMA_KM = 1e-3


class Past(Protocol):
    """The link before its latest change. `was_aged` has one entry for each span."""

    was_aged: Array

    def missing(self, fitted: LinkFit) -> LumpedSteps:
        """The steps that it had, and that the fit lacks."""

    def moves(self, fitted: LinkFit, aged: Array) -> Array:
        """Every z of a fit that has a slope in the spans `aged`."""


@dataclass(frozen=True)
class Explanation:
    """For each span: whether it is `aged`, and so has a slope; and whether the rival fits nearly as well.

    The last `held` steps of the fit were not found, but put back where they had been.
    """

    fitted: LinkFit
    aged: Array
    is_close: Array
    held: int = 0


@dataclass(frozen=True)
class _HeldSteps(LumpedSteps):
    """The last `held` keep their places, since they are too faint to show them."""

    held: int = 0

    def with_vector(self, vector: Array) -> Self:
        return replace(super().with_vector(vector), held=self.held)

    def prior(self, length_km: float, is_change: bool) -> Prior:
        prior, count = super().prior(length_km, is_change), len(self.km)
        prior.sigma[count - self.held : count] = HELD_STEP_SIGMA_KM
        return prior


def explain(fitter: LinkFitter, ends_km: Array, false_alarm_rate: float, past: Past) -> Explanation:
    """The cheapest explanation of a change. Spans that hold a step, lean, or had aged are each tried with a slope."""
    fitted = search(fitter, fitter.start(ends_km, np.zeros(len(ends_km) - 1)), false_alarm_rate).fitted
    _, directions, _, usable = candidates(fitter, fitted)
    price = threshold_sigmas(directions[:, usable], false_alarm_rate) ** 2
    leaning = np.flatnonzero(past.was_aged | (np.divide(*further_slopes(fitter, fitted)) ** 2 > price / 2))
    spans, is_close = np.arange(len(ends_km) - 1), np.zeros(len(ends_km) - 1, bool)

    def lead(trial: Explanation, rival: Explanation) -> float:
        """How much cheaper the trial is."""
        excess = min(trial.fitted.excess, rival.fitted.excess)
        trial_cost, rival_cost = (
            one.fitted.residual @ one.fitted.residual / excess
            + np.minimum(past.moves(one.fitted, one.aged) ** 2, price).sum()
            for one in (trial, rival)
        )
        return float(rival_cost - trial_cost)

    def completed(found: LinkFit, aged: Array) -> Explanation:
        """Without a faint step that is still there, its loss would be put down to a launch."""
        best, missing = Explanation(found, aged, is_close), past.missing(found)
        for z_km, loss_db in zip(missing.km, missing.db, strict=True):
            model, held = best.fitted.model.with_step(z_km, loss_db), best.held + 1
            steps = _HeldSteps(model.steps.km, model.steps.db, held)
            trial = replace(best, fitted=fitter.fit(replace(model, steps=steps)), held=held)
            best = trial if lead(trial, best) > 0 else best
        return best

    best = completed(fitted, np.zeros(len(spans), bool))
    for span in np.union1d(leaning, fitted.model.span_of(fitted.model.steps.km)):
        sloped = search(fitter, _with_slope(fitted.model, best.aged, span), false_alarm_rate).fitted
        ahead = lead(trial := completed(sloped, best.aged | (spans == span)), best)
        is_close[span] = abs(ahead) < CLEAR_LEAD and len(trial.fitted.model.steps.km) < len(best.fitted.model.steps.km)
        if ahead > 0:
            fitted, best = sloped, trial
    return replace(best, is_close=is_close)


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
