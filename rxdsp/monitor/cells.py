"""Whether the receiver, as it was measured, tells a profile's cells apart."""

from dataclasses import replace
from typing import Any

import numpy as np

from rxdsp.ppe.inverse.estimator import Estimator
from rxdsp.ppe.inverse.refine import ProfileFit
from rxdsp.ppe.link.layout import Layout
from rxdsp.ppe.link.stability import MAX_CONDITION, choose_layout, condition_number, finest_step_km
from rxdsp.ppe.link.ties import is_tied
from rxdsp.ppe.sums.base import Sums

# The measured cond(G) also counts the scope's roll-off, so it may pass the planned one somewhat.
ALWAYS_ACCEPTED_CONDITION, MAX_OVER_PLANNED = 200.0, 4.0


def condition(fit: ProfileFit) -> float:
    """cond(G) of the cells that are not tied, with the bands weighted as they were measured."""
    cells = np.flatnonzero(~is_tied(fit.layout.fibre, fit.layout.edges_km))
    return condition_number(fit.solution.information[np.ix_(cells, cells)]) if cells.size else np.inf


def first_fit(estimator: Estimator[Any], sums: Sums, layout: Layout) -> ProfileFit:
    """Where no step was asked for, a receiver narrower than its sample rate gets coarser cells."""
    fit, settings = estimator.quick(sums, layout), estimator.settings
    if settings.step_km is None and estimator.TAKES_ANY_CELLS and condition(fit) > MAX_CONDITION / 4:
        spectrum = replace(estimator.spectrum, band=_usable_band(estimator, fit))
        return estimator.quick(sums, choose_layout(layout.fibre, spectrum, settings).sloped())
    return fit


def is_ill_posed(estimator: Estimator[Any], fit: ProfileFit) -> bool:
    """Whether the measured cond(G) is large, and far above what the spectrum promised."""
    if estimator.settings.regularisation != "none" or (measured := condition(fit)) < ALWAYS_ACCEPTED_CONDITION:
        return False
    return not measured < MAX_OVER_PLANNED * estimator.spectrum.condition(fit.layout)


def _usable_band(estimator: Estimator[Any], fit: ProfileFit) -> float:
    """The +-band, in symbol rates, over which |R|^2 / noise is above a tenth of its value near the carrier."""
    weight = abs(fit.solution.response) ** 2 / fit.solution.noise
    return max(estimator.spectrum.band * float(np.mean(weight > 0.1 * np.median(weight[24:40]))), 0.5)


def too_fine(estimator: Estimator[Any], fit: ProfileFit) -> str:
    """The warning for a `fit` that `is_ill_posed`."""
    band = _usable_band(estimator, fit)
    step_km = finest_step_km(fit.layout.fibre, replace(estimator.spectrum, band=band))
    step_km = 1.2 * max(step_km or 0, fit.layout.step_km)
    return (
        f"No profile: the receiver passes only ±{band * estimator.spectrum.baud_hz / 1e9:.0f} GHz, and cond(G) is "
        f"{condition(fit):.3g} at this step. Set ppe.step_km to {step_km:.2g} "
        "or more; `rxdsp solve` does that without the captures."
    )
