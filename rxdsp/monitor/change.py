"""Where two profiles of a link differ, by how much, and what explains it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.events.describe import end_levels_db, with_sigma
from rxdsp.ppe.events.linkfit import LinkFit, LinkFitter
from rxdsp.ppe.events.reading import FittedLink
from rxdsp.ppe.events.rivals import Explanation, explain, further_slopes
from rxdsp.ppe.events.search import candidates
from rxdsp.ppe.inverse.misfit import guard_shape
from rxdsp.ppe.inverse.refine import ProfileFit

LEVEL_SIGMAS, INPUT_SIGMAS = 5.0, 3.0
ALARM_RATE = 1e-5
Kind = Literal["loss", "span-loss", "amplifier"]


@dataclass(frozen=True)
class Change:
    """`loss_db` is positive for less power than before. An amplifier is at its span's start, a span-loss in its middle.

    `before_db` is the lumped loss that was there already. If `is_close`, lumped and spread loss fit nearly alike.
    """

    kind: Kind
    z_km: float
    z_sigma_km: float
    loss_db: float
    loss_sigma_db: float
    before_db: float = 0.0
    is_close: bool = False


@dataclass(frozen=True)
class Launch:
    """The fall of a span's launch, if its amplifier `holds_power` and if it `holds_gain`. It may do some of each."""

    holds_power: Change
    holds_gain: Change

    def nearest(self, loss_db: float) -> Change:
        """The amplifier's own change, as near to the one that is expected as the data allow."""
        low, high = sorted((self.holds_power, self.holds_gain), key=lambda change: change.loss_db)
        return low if loss_db <= low.loss_db else high if loss_db >= high.loss_db else replace(low, loss_db=loss_db)


@dataclass(frozen=True)
class Changes:
    """Those that were `found`, and what any other would measure. Places within `reach_km` are not told apart.

    `steps` has rows of (z_km, loss_db, loss_sigma_db). `slopes` and `launches` have one entry for each span.
    """

    found: list[Change]
    steps: Array
    slopes: list[Change]
    launches: list[Launch]
    reach_km: float

    def span_of(self, z_km: float) -> int:
        starts_km = [launch.holds_power.z_km for launch in self.launches[1:]]
        return int(np.searchsorted(starts_km, z_km + self.reach_km / 4))

    def probed(self, expected: Change) -> Change | None:
        """The change at a place that is known beforehand, significant or not. None where nothing can be seen."""
        if expected.kind == "amplifier":
            return self.launches[self.span_of(expected.z_km)].nearest(expected.loss_db)
        if expected.kind == "span-loss":
            return self.slopes[self.span_of(expected.z_km)]
        near_km, loss_db, sigma_db = self.steps[np.argmin(abs(self.steps[:, 0] - expected.z_km))].tolist()
        is_seen = abs(near_km - expected.z_km) < self.reach_km
        return replace(expected, loss_db=loss_db, loss_sigma_db=sigma_db) if is_seen else None


def locate(before: FittedLink, now: ProfileFit, noise_excess: float, link_km: Callable[[Array], Array]) -> Changes:
    """Explain the difference of two profiles, so that whatever is wrong with both alike drops out.

    `link_km` takes places on the cells' axis to the link.
    """
    old, fitter = before.search.fitted.model, _difference(before, now, noise_excess)
    best, reach_km = explain(fitter, old.axis_km(old.ends_km), ALARM_RATE), 2 * now.layout.step_km
    # A span end is where the config puts it, unless it shows clearly elsewhere.
    ends_km = link_km(best.fitted.model.ends_km)
    ends_km = np.where(abs(ends_km - old.listed_km) < reach_km / 2, old.listed_km, ends_km)
    slopes, launches = _slopes(fitter, best, ends_km), _launches(best.fitted, ends_km, reach_km / 2)
    falls = (launch.nearest(0.0) for launch in launches)
    found = [
        *_steps(before, best, link_km),
        *(slope for slope, is_aged in zip(slopes, best.aged, strict=True) if is_aged),
        *(fall for fall in falls if abs(fall.loss_db) > LEVEL_SIGMAS * fall.loss_sigma_db),
    ]
    places_km, directions, strength, usable = candidates(fitter, best.fitted)
    sizes_db = -(best.fitted.residual @ directions) / strength**2
    steps = np.c_[link_km(places_km), sizes_db, np.sqrt(best.fitted.excess) / strength]
    return Changes(found, steps[usable], slopes, launches, reach_km)


def _difference(before: FittedLink, now: ProfileFit, noise_excess: float) -> LinkFitter:
    """What the guard sees to have changed, as when a filter drifts, counts as an error of the difference."""
    base = before.search.fitted.model.mean_power(before.fine_km)
    power_mw = before.smearing @ base + now.power_mw - before.fit.power_mw
    covariance = noise_excess * (now.covariance + before.fit.covariance)
    if now.misfit and before.fit.misfit:
        covariance += now.misfit.since(before.fit.misfit) ** 2 * guard_shape(now.layout.z_km, before.fit.power_mw)
    return LinkFitter(power_mw, covariance, before.fine_km, before.smearing, base)


def _steps(before: FittedLink, best: Explanation, link_km: Callable[[Array], Array]) -> list[Change]:
    old, model, sigmas = before.search.fitted.model, best.fitted.model, best.fitted.sigmas
    is_near = abs(model.steps.km[:, None] - old.axis_km(old.steps.km)) < 2 * before.fit.layout.step_km
    rows = np.c_[link_km(model.steps.km), sigmas.steps.km, model.steps.db, sigmas.steps.db, is_near @ old.steps.db]
    are_close = best.is_close[model.span_of(model.steps.km)].tolist()
    return [replace(Change("loss", *row), is_close=close) for row, close in zip(rows.tolist(), are_close, strict=True)]


def _slopes(fitter: LinkFitter, best: Explanation, ends_km: Array) -> list[Change]:
    """The loss that is spread along each span, over the whole of it."""
    fitted = with_sigma(best.fitted, lambda model: model.slopes.db_per_km * np.diff(model.ends_km))
    sizes_db = np.where(best.aged, fitted, further_slopes(fitter, best.fitted)).T.tolist()
    middles_km = ((ends_km[1:] + ends_km[:-1]) / 2).tolist()
    return [
        Change("span-loss", z_km, 0.0, loss_db, sigma_db, is_close=close)
        for z_km, (loss_db, sigma_db), close in zip(middles_km, sizes_db, best.is_close.tolist(), strict=True)
    ]


def _launches(fitted: LinkFit, ends_km: Array, step_km: float) -> list[Launch]:
    """An amplifier that holds its gain passes on a change of its input. That is the fault of the span before it."""
    inputs_db, input_sigmas_db = with_sigma(fitted, lambda model: np.r_[0, end_levels_db(model)[:-1]])
    has_moved = abs(inputs_db) > INPUT_SIGMAS * input_sigmas_db

    def falls(passed_on: Array) -> list[Change]:
        sizes = with_sigma(fitted, lambda model: passed_on * np.r_[0, end_levels_db(model)[:-1]] - model.levels_db)
        return [Change("amplifier", z_km, step_km, *size) for z_km, *size in np.c_[ends_km[:-1], *sizes].tolist()]

    return list(map(Launch, falls(0 * has_moved), falls(has_moved)))
