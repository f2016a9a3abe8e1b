"""Where two profiles of a link differ, and by how much."""

from dataclasses import dataclass

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.events.describe import end_levels_db, with_sigma
from rxdsp.ppe.events.linkfit import LinkFitter
from rxdsp.ppe.events.reading import FittedLink
from rxdsp.ppe.events.search import candidates, search
from rxdsp.ppe.inverse.misfit import guard_shape
from rxdsp.ppe.inverse.refine import ProfileFit

LEVEL_SIGMAS = 5.0
ALARM_RATE = 1e-5


@dataclass(frozen=True)
class Change:
    """`loss_db` is positive for more loss than before."""

    z_km: float
    z_sigma_km: float
    loss_db: float
    loss_sigma_db: float


@dataclass(frozen=True)
class Changes:
    """Those that were `found`, and rows of (z_km, loss_db, loss_sigma_db) for a further one at each place."""

    found: list[Change]
    probes: Array

    def probed(self, z_km: float, reach_km: float) -> Change | None:
        """The change at a place that is known beforehand, significant or not. None where nothing can be seen."""
        near_km, loss_db, sigma_db = self.probes[np.argmin(abs(self.probes[:, 0] - z_km))].tolist()
        return Change(z_km, reach_km, loss_db, sigma_db) if abs(near_km - z_km) < reach_km else None


def locate(before: FittedLink, now: ProfileFit, noise_excess: float) -> Changes:
    """Fit steps to the difference of two profiles, so that whatever is wrong with both alike drops out.

    What the guard sees to have changed, as when a filter drifts, counts as an error of that difference.
    """
    base = before.search.fitted.model.mean_power(before.fine_km)
    power_mw = before.smearing @ base + now.power_mw - before.fit.power_mw
    covariance = noise_excess * (now.covariance + before.fit.covariance)
    if now.misfit and before.fit.misfit:
        covariance += now.misfit.since(before.fit.misfit) ** 2 * guard_shape(now.layout.z_km, before.fit.power_mw)
    fitter = LinkFitter(power_mw, covariance, before.fine_km, before.smearing, base)
    ends_km = before.search.fitted.model.ends_km
    fitted = search(fitter, fitter.start(ends_km, np.zeros(len(ends_km) - 1)), ALARM_RATE).fitted
    model, sigmas = fitted.model, fitted.sigmas
    found = np.c_[model.steps.km, sigmas.steps.km, model.steps.db, sigmas.steps.db].tolist()
    # A span that starts lower than both its old level and the last span's end explain has a loss at its start.
    drops_db, sigmas_db = with_sigma(fitted, lambda m: np.minimum(np.r_[0, end_levels_db(m)[:-1]], 0) - m.levels_db)
    drops = np.c_[ends_km[:-1], drops_db, sigmas_db]
    found += [[z_km, now.layout.step_km, *size] for z_km, *size in drops[drops_db > LEVEL_SIGMAS * sigmas_db].tolist()]
    places_km, directions, strength, usable = candidates(fitter, fitted)
    steps = np.c_[places_km, -(fitted.residual @ directions) / strength**2, np.sqrt(fitted.excess) / strength]
    return Changes([Change(*row) for row in found], np.vstack([drops, steps[usable]]))
