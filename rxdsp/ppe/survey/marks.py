"""The span ends that a profile on the axis shows, to a fraction of a cell."""

from dataclasses import dataclass, replace

import numpy as np

from rxdsp.link import Array, dispersion_ps_nm
from rxdsp.ppe.events.describe import gains_db, with_sigma
from rxdsp.ppe.events.linkfit import LinkFitter
from rxdsp.ppe.events.linkmodel import LinkModel
from rxdsp.ppe.events.reading import FittedLink, read_fit
from rxdsp.ppe.fit.gauss_newton import ProfileFit
from rxdsp.ppe.fit.measurement import Measurement
from rxdsp.ppe.model.axis import with_ends
from rxdsp.ppe.survey.segments import Stretches

# An end is marked by a rise of the light, or by a fall that changes by this share. A drop alone may be a loss.
MIN_RISE_DB, MIN_BEND, SIGMAS = 1.5, 0.25, 4.0
MIN_SIGMA_CELLS = 0.05
# What a patch fibre may have of the total. First order alone shifts the ends by a smaller part of a cell than this.
PATCH_SHARE, MIN_PATCH_CELLS = 0.01, 0.15
CLEAR_JUMP_DB, MAX_UNCLEAR, TRIED_CELLS = 4.0, 8, (-4, -2, -1, 1, 2, 4)


@dataclass(frozen=True)
class Marks:
    """For each span end, from 0: the dispersion up to it with its sigma, and whether it was listed and is marked.

    `db_per_ps_nm` is the fall of the span that it ends, with its sigma.
    """

    ps_nm: Array
    sigmas_ps_nm: Array
    is_listed: Array
    is_marked: Array
    db_per_ps_nm: Array
    sigmas_db_per_ps_nm: Array


def _total_ps_nm(fit: ProfileFit, carrier_thz: float) -> float:
    return dispersion_ps_nm(fit.layout.fibre.beta2[-1] - fit.layout.fibre.beta2[0], carrier_thz)


def stretches_of(fit: ProfileFit, carrier_thz: float) -> Stretches:
    """Of a `fit` on the axis."""
    sigma_mw = np.sqrt(abs(np.diag(fit.covariance)))
    return Stretches(fit.power_mw, sigma_mw, _total_ps_nm(fit, carrier_thz) / fit.layout.size, carrier_thz)


def _read(measurement: Measurement, fit: ProfileFit, edges: list[int]) -> FittedLink:
    """No datasheet says how much of the total lies outside the spans, so a patch fibre is always looked for."""
    layout = with_ends(fit.layout, edges)
    fibre = replace(layout.fibre, spare_beta2=PATCH_SHARE * (layout.fibre.beta2[-1] - layout.fibre.beta2[0]))
    reading = read_fit(measurement, replace(fit, layout=replace(layout, fibre=fibre)))
    outside = reading.shifted.outside
    if outside and max(outside.ahead, outside.behind) * layout.size > MIN_PATCH_CELLS:
        return reading
    return read_fit(measurement, replace(fit, layout=layout))


def _moved(model: LinkModel, end: int, shift_km: float) -> LinkModel:
    """With that end elsewhere and free to move on, and both spans' lines as they were."""
    ends_km, stated_km, levels_db = model.ends_km.copy(), model.stated_km.copy(), model.levels_db.copy()
    ends_km[end], stated_km[end] = ends_km[end] + shift_km, np.nan
    levels_db[end] -= model.slopes.db_per_km[end] * shift_km
    return replace(model, ends_km=ends_km, stated_km=stated_km, levels_db=levels_db)


def _better_edges(reading: FittedLink) -> list[int]:
    """Where the light hardly jumps, a fit stops where the two spans' lines cross. So it is begun on either side."""
    fit, best = reading.fit, reading.search.fitted
    fitter, listed = (
        LinkFitter(fit.power_mw, reading.covariance, reading.fine_km, reading.smearing),
        best.model.stated_km,
    )
    for end in 1 + np.flatnonzero(abs(gains_db(best.model)) < CLEAR_JUMP_DB)[:MAX_UNCLEAR]:
        starts = (_moved(best.model, end, cells * fit.layout.step_km) for cells in TRIED_CELLS)
        trials = [fitter.fit(start) for start in starts if np.all(np.diff(start.ends_km) > 0)]
        trial = min(trials, key=lambda one: one.misfit, default=best)
        best = trial if (best.misfit - trial.misfit) * best.freedom > SIGMAS**2 else best
    return list(np.rint(best.model.ends_km[~np.isnan(listed)] / fit.layout.step_km).astype(int).tolist())


def marks_near(measurement: Measurement, fit: ProfileFit, edges: list[int], carrier_thz: float) -> Marks:
    """From the link model with an end near each of the `edges`. It may add amplifiers that are not listed."""
    reading = _read(measurement, fit, edges)
    if (better := _better_edges(reading)) != edges and min(np.diff(better)) > 0:
        reading = _read(measurement, fit, better)
    fitted, model = reading.search.fitted, reading.search.fitted.model
    ps_nm_km = _total_ps_nm(fit, carrier_thz) / model.ends_km[-1]
    rise_db, rise_sigma_db = with_sigma(fitted, gains_db)
    slopes, errors = model.slopes.db_per_km, fitted.sigmas.slopes.db_per_km
    least_bend = np.maximum(MIN_BEND * np.maximum(slopes[1:], slopes[:-1]), SIGMAS * np.hypot(errors[1:], errors[:-1]))
    is_marked = (rise_db > np.maximum(MIN_RISE_DB, SIGMAS * rise_sigma_db)) | (abs(np.diff(slopes)) > least_bend)
    axis_km = model.axis_km(model.ends_km)
    axis_km[[0, -1]] = reading.shifted.axis_km(model.ends_km[[0, -1]])
    return Marks(
        ps_nm=(axis_km - axis_km[0]) * ps_nm_km,
        sigmas_ps_nm=np.hypot(np.r_[0, fitted.sigmas.ends_km[1:-1], 0], MIN_SIGMA_CELLS * fit.layout.step_km)
        * ps_nm_km,
        is_listed=~np.isnan(model.stated_km),
        is_marked=np.r_[True, is_marked, True],
        db_per_ps_nm=np.r_[0, slopes] / ps_nm_km,
        sigmas_db_per_ps_nm=np.r_[0, errors] / ps_nm_km,
    )
