"""A profile read as a link: its model, its events and its full covariance."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.events.like_spans import with_shared_slopes
from rxdsp.ppe.events.linkfit import LinkFitter
from rxdsp.ppe.events.linkmodel import LinkModel
from rxdsp.ppe.events.outside import MIN_CELLS, Outside
from rxdsp.ppe.events.search import Search, search
from rxdsp.ppe.inverse.estimator import Estimator
from rxdsp.ppe.inverse.misfit import error_shape
from rxdsp.ppe.inverse.refine import ProfileFit
from rxdsp.ppe.link.fibre import Fibre
from rxdsp.ppe.link.theory import Theory

# Two errors that no averaging removes, sized on simulated links so that the error bars cover them. First order is
# off by this share of the nonlinear power over the signal's; blind mode by this share of its own correction.
FIRST_ORDER_ERROR, CORRECTION_ERROR = 0.3, 0.15
OUTSIDE_SIGMAS = 2.5


@dataclass(frozen=True)
class FittedLink:
    """A fit with its link model. `smearing` takes the true power on `fine_km` to the expected estimate."""

    fit: ProfileFit
    covariance: Array
    fine_km: Array
    smearing: Array
    search: Search

    @property
    def shifted(self) -> LinkModel:
        """The link model, with only that dispersion outside the spans which is clearly there."""
        model, sigmas = self.search.fitted.model, self.search.fitted.sigmas
        if model.outside is None or sigmas.outside is None:
            return model
        shares, errors = (np.array([one.ahead, one.behind]) for one in (model.outside, sigmas.outside))
        ahead, behind = shares * (abs(shares) > np.maximum(OUTSIDE_SIGMAS * errors, MIN_CELLS / self.fit.layout.size))
        return replace(model, outside=replace(model.outside, ahead=ahead, behind=behind) if ahead or behind else None)


def read_fit(estimator: Estimator[Any], fit: ProfileFit, noise_excess: float = 1.0) -> FittedLink:
    """Fit the link model, and search it for events. `noise_excess` is the variance of steps over the expected."""
    weight = abs(fit.solution.response) ** 2 / fit.solution.noise
    spectrum, centres = estimator.spectrum, fit.band_centres
    outside = Outside.of(fit.layout)
    margin = math.ceil(abs(outside.spare) * fit.layout.size) if outside else 0
    theory = Theory(
        fit.layout, spectrum.baud_hz, spectrum.roll_off, spectrum.band, lambda f: np.interp(f, centres, weight), margin
    )
    fine_km, smearing = theory.smearing()
    if fit.solution.blur is not None:
        smearing = fit.solution.blur @ smearing
    covariance = fit.covariance + _systematic_error(estimator, fit)
    fitter = LinkFitter(fit.power_mw, covariance + (noise_excess - 1) * fit.covariance, fine_km, smearing)
    start = fitter.start(np.array(fit.layout.fibre.ends_km), _first_levels(fit))
    if outside:
        guesses = (fitter.fit(replace(start, outside=guess)) for guess in outside.guesses())
        start = min(guesses, key=lambda fitted: fitted.misfit).model
    found = search(fitter, start, rate := estimator.settings.false_alarm_rate)
    if shared := with_shared_slopes(found.fitted, _kinds(fit.layout.fibre, found.fitted.model.ends_km)):
        found = search(fitter, shared, rate)
    return FittedLink(fit, covariance, fine_km, smearing, found)


def _kinds(fibre: Fibre, ends_km: Array) -> Array:
    """A label for each span between `ends_km`: the same where dispersion and gamma agree within about 10 %."""
    spans = fibre.span_of((ends_km[1:] + ends_km[:-1]) / 2)
    figures = np.c_[fibre.beta2_per_km, fibre.gamma_per_w_km][spans]
    return np.asarray(np.isclose(figures[:, None], figures, rtol=0.1).all(axis=2).argmax(axis=1))


def _systematic_error(estimator: Estimator[Any], fit: ProfileFit) -> Array:
    """The covariance in mW^2, (cells, cells), of the errors that no averaging removes.

    They are a share of the power. The guard measures it, and a first-order fit's is at least that which its nonlinear
    power p' Re[G'G] p gives.
    """
    power, z_km, share = fit.power_mw, fit.layout.z_km, CORRECTION_ERROR * fit.hidden_share
    if not fit.refined:
        strength = power @ estimator.spectrum.theory(fit.layout).gram(len(estimator.launch.conjugate)) @ power
        share = np.hypot(share, FIRST_ORDER_ERROR * strength)
    return np.asarray(max(share, fit.misfit.share if fit.misfit else 0.0) ** 2 * error_shape(z_km, power))


def _first_levels(fit: ProfileFit) -> Array:
    """Launch powers that give each span its mean power, at a typical loss."""
    span, ends_km = fit.layout.fibre.span_of(fit.layout.z_km), np.array(fit.layout.fibre.ends_km)
    shape = 10 ** (-0.02 * (fit.layout.z_km - ends_km[span]))
    return np.asarray(10 * np.log10(np.maximum(np.bincount(span, fit.power_mw) / np.bincount(span, shape), 1e-3)))
