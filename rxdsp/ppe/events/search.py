"""Finding lumped losses, amplifiers and pumps by a likelihood-ratio test with a stated false-alarm rate."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtri

from rxdsp.link import Array
from rxdsp.ppe.events import expectations
from rxdsp.ppe.events.linkfit import LinkFit, LinkFitter
from rxdsp.ppe.events.linkmodel import LinkModel
from rxdsp.ppe.events.plausibility import (
    USUAL_SLOPE_SIGMA,
    bright_dcf,
    cost,
    feature_count,
    spare_freedom,
)
from rxdsp.ppe.events.pump_search import FIRST_PUMP_DB, pump_sigmas, pumps_pruned, with_further_pumps
from rxdsp.ppe.events.shapes import SLOPE_DB_PER_KM, Prior, Pump, Slopes
from rxdsp.ppe.events.step_search import (
    MIN_STEP_DB,
    candidates,
    steps_pruned,
    threshold_sigmas,
    with_amplifiers,
    with_further_step,
)
from rxdsp.ppe.model.ties import DCF_DB_PER_KM

DETECTION_CHANCE = 0.9
MIN_FREEDOM = 3


@dataclass(frozen=True)
class Search:
    """The final fit. A further loss at one of `places_km` is found if it takes that `detectable_share` of the power.

    `others` are the models that searches from other starts ended in.
    """

    fitted: LinkFit
    places_km: Array
    detectable_share: Array
    others: tuple[LinkModel, ...] = ()

    @property
    def detectable_db(self) -> Array:
        """The smallest loss that would be found at each place. NaN where not even a cut would."""
        return listed_loss_db(self.detectable_share)


def listed_loss_db(share: Array) -> Array:
    """-10 log10(1 - share) for that lost share of the power, but no less than is ever listed. NaN from a share of 1."""
    return np.asarray(np.maximum(-10 * np.log10(1 - np.where(share < 1, share, np.nan)), MIN_STEP_DB))


def search(fitter: LinkFitter, start: LinkModel, false_alarm_rate: float, adds_pumps: bool = True) -> Search:
    """The model with all significant steps and pumps, and what further loss would have been found.

    Large pumps bend a span too far for the linear tests. So a doubtful result is tried again from pumps in all spans:
    backward ones, then both kinds, and last with the usual attenuation, since few cells cannot tell that from a pump.
    """
    adds_pumps = adds_pumps and not fitter.is_change
    fitted = _completed(fitter, fitter.fit(start), false_alarm_rate, adds_pumps)
    restarts = (start, (False,)), (start, (False, True)), (_with_usual_slopes(fitter, start), (False, True))
    trials = [fitted]
    for model, are_forward in restarts if adds_pumps else ():
        if _is_doubtful(fitter, fitted, start) and (trial := _from_pumps(fitter, model, are_forward, false_alarm_rate)):
            trials.append(trial)
            price = pump_sigmas(start, false_alarm_rate) ** 2 * min(one.excess for one in trials)
            fitted = trials[np.argmin([cost(fitter, one) + price * feature_count(one.model) for one in trials])]
    places, directions, strength, usable = candidates(fitter, fitted)
    needed = threshold_sigmas(directions[:, usable], false_alarm_rate) + ndtri(DETECTION_CHANCE)
    share = needed * math.sqrt(fitted.excess) / strength * math.log(10) / 10
    return Search(
        fitted, places, np.where(usable, share, np.inf), tuple(one.model for one in trials if one is not fitted)
    )


def _completed(fitter: LinkFitter, fitted: LinkFit, false_alarm_rate: float, adds_pumps: bool) -> LinkFit:
    """Add the likeliest step or pump while it is significant, then drop those that no longer are."""
    spans = len(fitted.model.levels_db)
    for _ in range(len(fitter.data) // 5 + spans):
        # A step takes two. A bad fit may spend its last ones, since rivals are judged well only about a good one.
        if spare_freedom(fitter, fitted) < (2 if fitted.fits_badly and not fitter.is_change else MIN_FREEDOM):
            break
        trials = with_further_step(fitter, fitted, false_alarm_rate)
        trials += with_further_pumps(fitter, fitted, false_alarm_rate) if adds_pumps else ()
        if not trials:
            break
        fitted = with_amplifiers(fitter, trials[0] if len(trials) == 1 else min(trials, key=partial(cost, fitter)))
    return steps_pruned(fitter, pumps_pruned(fitter, fitted, false_alarm_rate), false_alarm_rate)


def _is_doubtful(fitter: LinkFitter, fitted: LinkFit, start: LinkModel) -> bool:
    """Whether the model fits badly, or holds a gain, a slope or a bright DCF that pumps could be the cause of."""
    model = fitted.model
    is_flat = model.slopes.db_per_km + 2 * fitted.sigmas.slopes.db_per_km < expectations.LEAST_DB_PER_KM
    has_gain = np.any(model.steps.db < 0) or len(model.levels_db) > len(start.levels_db)
    return bool(fitted.fits_badly or has_gain or is_flat.any() or bright_dcf(fitter, model).any())


def _with_usual_slopes(fitter: LinkFitter, model: LinkModel) -> LinkModel:
    is_dcf = fitter.is_dcf(model)
    centres = np.where(is_dcf, DCF_DB_PER_KM, SLOPE_DB_PER_KM)
    prior = Prior(centres, np.where(is_dcf, expectations.DCF_SIGMA, USUAL_SLOPE_SIGMA))
    return replace(model, slopes=Slopes(centres, prior))


def _from_pumps(
    fitter: LinkFitter, start: LinkModel, are_forward: tuple[bool, ...], false_alarm_rate: float
) -> LinkFit | None:
    """A search that begins with such pumps in all transmission fibre. None if none stays, or the cells are too few.

    A pumped span has no sharp end, so the ends are held at first. A loss is looked for before any pump is judged.
    """
    spans = np.flatnonzero(~fitter.is_dcf(start)).tolist()
    everywhere = {Pump(span, is_forward): FIRST_PUMP_DB for span in spans for is_forward in are_forward}
    held = fitter.with_held_ends()
    pumped = held.fit(start.with_pumps(everywhere))
    pumped = min([pumped, *with_further_step(held, pumped, false_alarm_rate)], key=partial(cost, held))
    pumped = pumps_pruned(fitter, fitter.fit(pumped.model), false_alarm_rate)
    if not pumped.model.pumps.pumps or spare_freedom(fitter, pumped) < 0:
        return None
    return _completed(fitter, pumped, false_alarm_rate, adds_pumps=True)
