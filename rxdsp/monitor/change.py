"""Where two profiles of a link differ, by how much, and what explains it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Literal

import numpy as np

from rxdsp.link import Array
from rxdsp.monitor.amplifier import FAULT_SIGMAS, Amplifier, Falls
from rxdsp.ppe.events.describe import end_levels_db, with_sigma
from rxdsp.ppe.events.linkfit import LinkFit, LinkFitter
from rxdsp.ppe.events.linkmodel import LinkModel
from rxdsp.ppe.events.reading import FittedLink
from rxdsp.ppe.events.rivals import Explanation, explain, further_slopes
from rxdsp.ppe.events.shapes import LumpedSteps
from rxdsp.ppe.events.step_search import candidates
from rxdsp.ppe.fit.gauss_newton import ProfileFit
from rxdsp.ppe.fit.misfit import guard_shape

MOVED_SIGMAS = 4.0
ALARM_RATE = 1e-5
Kind = Literal["loss", "span-loss", "amplifier"]


@dataclass(frozen=True)
class Change:
    """`loss_db` is positive for less power than before. An amplifier is at its span's start, a span-loss in its middle.

    `before_db` is the lumped loss that was there already. If `is_close`, lumped and spread loss fit nearly alike.
    `doubt_db` is a further error of an amplifier's size, while it is not known what it passes on.
    """

    kind: Kind
    z_km: float
    z_sigma_km: float
    loss_db: float
    loss_sigma_db: float
    before_db: float = 0.0
    is_close: bool = False
    doubt_db: float = 0.0

    def is_near(self, z_km: float, z_sigma_km: float, reach_km: float) -> bool:
        return abs(self.z_km - z_km) < reach_km + 3 * (self.z_sigma_km + z_sigma_km)


@dataclass(frozen=True)
class Known:
    """The `losses`, lumped and spread, that stood before the link's latest change; and `amplifiers` by their place.

    `least_db` and `may_wait` are as in `Amplifier.seen`.
    """

    losses: tuple[Change, ...] = ()
    amplifiers: tuple[tuple[float, Amplifier], ...] = ()
    least_db: float = 0.0
    may_wait: bool = True


@dataclass(frozen=True)
class Changes:
    """Those that were `found`, and what any other would measure. Places within `reach_km` are not told apart.

    `steps` has rows of (z_km, loss_db, loss_sigma_db). `slopes`, `launches` and `amplifiers` have one entry for
    each span. A launch is the amplifier's own change.
    """

    found: list[Change]
    steps: Array
    slopes: list[Change]
    launches: list[Change]
    amplifiers: list[Amplifier]
    reach_km: float

    def span_of(self, z_km: float) -> int:
        return _span_of([launch.z_km for launch in self.launches], z_km, self.reach_km)

    def probed(self, expected: Change) -> Change | None:
        """The change at a place that is known beforehand, significant or not. None where nothing can be seen."""
        if expected.kind != "loss":
            return (self.launches if expected.kind == "amplifier" else self.slopes)[self.span_of(expected.z_km)]
        near_km, loss_db, sigma_db = self.steps[np.argmin(abs(self.steps[:, 0] - expected.z_km))].tolist()
        is_seen = abs(near_km - expected.z_km) < self.reach_km
        return replace(expected, loss_db=loss_db, loss_sigma_db=sigma_db) if is_seen else None


def _span_of(starts_km: Sequence[float], z_km: float, reach_km: float) -> int:
    return int(np.searchsorted(starts_km[1:], z_km + reach_km / 4))


def locate(
    before: FittedLink, now: ProfileFit, noise_excess: float, link_km: Callable[[Array], Array], known: Known
) -> Changes:
    """Explain the difference of two profiles, so that whatever is wrong with both alike drops out.

    `link_km` takes places on the cells' axis to the link.
    """
    old, fitter = before.search.fitted.model, _difference(before, now, noise_excess)
    axis_ends_km, reach_km = old.axis_km(old.ends_km), 2 * now.layout.step_km
    # A span end is where the config puts it, unless it shows clearly elsewhere.
    ends_km = link_km(axis_ends_km)
    ends_km = np.where(abs(ends_km - old.listed_km) < reach_km / 2, old.listed_km, ends_km)
    past = _Past(known, ends_km[:-1].tolist(), reach_km, link_km, before.fine_km)
    best = explain(fitter, axis_ends_km, ALARM_RATE, past)
    slopes, amplifiers = _slopes(fitter, best, ends_km), past.amplifiers(best.fitted)
    launches = [_launch(one, z_km, reach_km / 2) for one, z_km in zip(amplifiers, past.starts_km, strict=True)]
    # A slope that was known costs nothing to keep, so it may be there without being significant.
    is_faint = past.was_aged & [abs(slope.loss_db) < MOVED_SIGMAS * slope.loss_sigma_db for slope in slopes]
    lumps = _steps(before, best, link_km)
    lumps, held = lumps[: len(lumps) - best.held], lumps[len(lumps) - best.held :]
    found = [
        *lumps,
        *(slope for slope, is_found in zip(slopes, best.aged & ~is_faint, strict=True) if is_found),
        *(fall for fall in launches if abs(fall.loss_db) > FAULT_SIGMAS * fall.loss_sigma_db),
    ]
    places_km, directions, strength, usable = candidates(fitter, best.fitted)
    sizes_db = -(best.fitted.residual @ directions) / strength**2
    steps = np.c_[link_km(places_km), sizes_db, np.sqrt(best.fitted.excess) / strength]
    # Beside a step that the fit holds, a further one would measure only what that leaves.
    usable &= np.all(abs(steps[:, :1] - [one.z_km for one in held]) > reach_km, axis=1)
    steps = np.vstack([steps[usable], *([one.z_km, one.loss_db, one.loss_sigma_db] for one in held)])
    return Changes(found, steps, slopes, launches, amplifiers, reach_km)


class _Past:
    """What is `known`, on the spans that begin at `starts_km`. `link_km` takes the axis `fine_km` to the link."""

    def __init__(
        self, known: Known, starts_km: list[float], reach_km: float, link_km: Callable[[Array], Array], fine_km: Array
    ) -> None:
        self._known, self.starts_km, self._reach_km, self._link_km = known, starts_km, reach_km, link_km
        self._lumps = [one for one in known.losses if one.kind == "loss"]
        self._lumps_axis_km = np.interp([one.z_km for one in self._lumps], link_km(fine_km), fine_km)
        span_of = partial(_span_of, starts_km, reach_km=reach_km)
        self._slopes = {span_of(one.z_km): one for one in known.losses if one.kind == "span-loss"}
        self._amplifiers = {span_of(z_km): amplifier for z_km, amplifier in known.amplifiers}
        self.was_aged = np.isin(np.arange(len(starts_km)), list(self._slopes))

    def amplifiers(self, fitted: LinkFit) -> list[Amplifier]:
        """Each span's, once it has seen the fit."""
        return [
            self._amplifiers.get(span, Amplifier()).seen(falls, self._known.least_db, self._known.may_wait)
            for span, falls in enumerate(_falls(fitted))
        ]

    def _nearness(self, fitted: LinkFit) -> Array:
        """Whether each step of the fit is at each known one: (steps, known)."""
        places = list(zip(self._link_km(fitted.model.steps.km), fitted.sigmas.steps.km, strict=True))
        are_near = [one.is_near(*place, self._reach_km) for place in places for one in self._lumps]
        return np.array(are_near, bool).reshape(len(places), len(self._lumps))

    def missing(self, fitted: LinkFit) -> LumpedSteps:
        """The known steps that the fit lacks, on the cells' axis."""
        is_missing = ~self._nearness(fitted).any(axis=0)
        return LumpedSteps(self._lumps_axis_km[is_missing], np.array([one.loss_db for one in self._lumps])[is_missing])

    def moves(self, fitted: LinkFit, aged: Array) -> Array:
        """How many sigmas each step, slope and amplifier of the fit lies from what it was. Infinite for a new one."""
        moves = [amplifier.moved_sigmas for amplifier in self.amplifiers(fitted)]
        sizes = zip(fitted.model.steps.db, fitted.sigmas.steps.db, strict=True)
        for size, are_near in zip(sizes, self._nearness(fitted), strict=True):
            moves.append(min((_move(one, *size) for one in compress(self._lumps, are_near)), default=math.inf))
        spread = np.transpose(with_sigma(fitted, _spread_db))
        moves += [_move(self._slopes.get(span), *spread[span]) for span in np.flatnonzero(aged).tolist()]
        return np.array(moves)


def _move(was: Change | None, loss_db: float, sigma_db: float) -> float:
    return abs(loss_db - was.loss_db) / math.hypot(sigma_db, was.loss_sigma_db) if was else math.inf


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


def _spread_db(model: LinkModel) -> Array:
    return np.asarray(model.slopes.db_per_km * np.diff(model.ends_km))


def _slopes(fitter: LinkFitter, best: Explanation, ends_km: Array) -> list[Change]:
    """The loss that is spread along each span, over the whole of it."""
    fitted = with_sigma(best.fitted, _spread_db)
    sizes_db = np.where(best.aged, fitted, further_slopes(fitter, best.fitted)).T.tolist()
    middles_km = ((ends_km[1:] + ends_km[:-1]) / 2).tolist()
    return [
        Change("span-loss", z_km, 0.0, loss_db, sigma_db, is_close=close)
        for z_km, (loss_db, sigma_db), close in zip(middles_km, sizes_db, best.is_close.tolist(), strict=True)
    ]


def _falls(fitted: LinkFit) -> list[Falls]:
    """At the amplifier that feeds each span. The first has no input that could move."""

    def falls_db(model: LinkModel) -> Array:
        inputs_db = np.r_[0, end_levels_db(model)[:-1]]
        return -np.concatenate([inputs_db, model.levels_db, model.levels_db - inputs_db])

    sizes_db, sigmas_db = (values.reshape(3, -1) for values in with_sigma(fitted, falls_db))
    return [Falls(*row) for row in np.vstack([sizes_db[:2], sigmas_db]).T.tolist()]


def _launch(amplifier: Amplifier, z_km: float, z_sigma_km: float) -> Change:
    now = amplifier.now
    own_db = now.own_db - amplifier.reference.own_db
    return Change("amplifier", z_km, z_sigma_km, own_db, now.own_sigma_db, doubt_db=now.doubt_db)
