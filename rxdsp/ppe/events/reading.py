"""A profile read as a link: its model, its events and its full covariance."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.events.linkfit import LinkFitter
from rxdsp.ppe.events.search import Search, search
from rxdsp.ppe.inverse.estimator import Estimator
from rxdsp.ppe.inverse.refine import ProfileFit
from rxdsp.ppe.link.theory import Theory

# Two errors that no averaging removes, sized on simulated links so that the error bars cover them. First order is
# off by this share of the nonlinear power over the signal's; blind mode by this share of its own correction.
FIRST_ORDER_ERROR, CORRECTION_ERROR = 0.3, 0.15
ERROR_KM = 10.0


@dataclass(frozen=True)
class FittedLink:
    """A fit with its link model. `smearing` takes the true power on `fine_km` to the expected estimate."""

    fit: ProfileFit
    covariance: Array
    fine_km: Array
    smearing: Array
    search: Search


def read_fit(estimator: Estimator[Any], fit: ProfileFit, noise_excess: float = 1.0) -> FittedLink:
    """Fit the link model, and search it for events. `noise_excess` is the variance of steps over the expected."""
    weight = abs(fit.solution.response) ** 2 / fit.solution.noise
    spectrum, centres = estimator.spectrum, fit.band_centres
    theory = Theory(
        fit.layout, spectrum.baud_hz, spectrum.roll_off, spectrum.band, lambda f: np.interp(f, centres, weight)
    )
    fine_km, smearing = theory.smearing()
    if fit.solution.blur is not None:
        smearing = fit.solution.blur @ smearing
    covariance = fit.covariance + _systematic_error(estimator, fit)
    fitter = LinkFitter(fit.power_mw, covariance + (noise_excess - 1) * fit.covariance, fine_km, smearing)
    start = fitter.start(np.array(fit.layout.fibre.ends_km), _first_levels(fit))
    return FittedLink(fit, covariance, fine_km, smearing, search(fitter, start, estimator.settings.false_alarm_rate))


def _systematic_error(estimator: Estimator[Any], fit: ProfileFit) -> Array:
    """The covariance in mW^2, (cells, cells), of the errors that no averaging removes.

    They are a share of the power, correlated over ERROR_KM. A first-order fit's share grows with the nonlinear power p'
    Re[G'G] p.
    """
    power, z_km, share = fit.power_mw, fit.layout.z_km, CORRECTION_ERROR * fit.hidden_share
    if not fit.refined:
        strength = power @ estimator.spectrum.theory(fit.layout).gram(len(estimator.launch.conjugate)) @ power
        share = np.hypot(share, FIRST_ORDER_ERROR * strength)
    size = share * np.sqrt((power**2 + np.mean(power) ** 2) / 2)
    shape = np.exp(-abs(z_km[:, None] - z_km) / ERROR_KM) + 0.1 * np.eye(len(z_km))
    return np.asarray(np.outer(size, size) * shape)


def _first_levels(fit: ProfileFit) -> Array:
    """Launch powers that give each span its mean power, at a typical loss."""
    span, ends_km = fit.layout.fibre.span_of(fit.layout.z_km), np.array(fit.layout.fibre.ends_km)
    shape = 10 ** (-0.02 * (fit.layout.z_km - ends_km[span]))
    return np.asarray(10 * np.log10(np.maximum(np.bincount(span, fit.power_mw) / np.bincount(span, shape), 1e-3)))
