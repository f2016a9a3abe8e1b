"""How well a link model explains a profile, and how like a real link it is."""

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.events import expectations
from rxdsp.ppe.events.linkfit import LinkFit, LinkFitter
from rxdsp.ppe.events.linkmodel import LinkModel
from rxdsp.ppe.events.shapes import SLOPE_DB_PER_KM
from rxdsp.ppe.model.ties import DCF_BELOW_DB

# The linear test undersells a large change in a dark stretch, so what reaches this share of it gets the full fit.
NEAR_MISS = 0.8
USUAL_SLOPE_SIGMA = 0.03


def improvement(before: LinkFit, after: LinkFit) -> float:
    """The fall in chi-square, which is twice the logarithm of the likelihood ratio."""
    return float(before.residual @ before.residual - after.residual @ after.residual)


def cost(fitter: LinkFitter, fitted: LinkFit) -> float:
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


def feature_count(model: LinkModel) -> int:
    """The count of its spans, steps and pumps."""
    return len(model.levels_db) + len(model.steps.km) + len(model.pumps.pumps)


def spare_freedom(fitter: LinkFitter, fitted: LinkFit) -> int:
    """Span ends, which the config gives too, and slopes that are known beforehand need not cost a degree of freedom."""
    if fitter.is_change:
        return fitted.freedom
    prior = fitted.model.slopes.prior(fitted.model.ends_km[-1], False)
    return fitted.freedom + len(prior.sigma) - 1 + int(np.sum(prior.sigma <= USUAL_SLOPE_SIGMA))


def missing_gain_db(fitted: LinkFit) -> Array:
    """For each span that loses far less than any fibre can: the gain that the model lacks. 0 for the others."""
    model = fitted.model
    is_flat = model.slopes.db_per_km + 2 * fitted.sigmas.slopes.db_per_km < expectations.LEAST_DB_PER_KM / 2
    return np.asarray(is_flat * (SLOPE_DB_PER_KM - model.slopes.db_per_km) * np.diff(model.ends_km))


def bright_dcf(fitter: LinkFitter, model: LinkModel) -> Array:
    """For each span, whether it is compensating fibre that is launched nearly as high as the line."""
    is_dcf = fitter.is_dcf(model)
    return np.asarray(is_dcf & (model.levels_db > np.median(model.levels_db[~is_dcf]) - DCF_BELOW_DB / 2))
