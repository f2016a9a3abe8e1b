"""What the link does to traffic, and the launch powers that would serve it best. docs/quality.md has the method."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.constants import Planck
from scipy.optimize import minimize

from rxdsp.config import Config
from rxdsp.link import Array
from rxdsp.ppe.events.describe import DB_PER_NEPER, MIN_NAMED_GAIN_DB, gains_db
from rxdsp.ppe.events.linkmodel import LinkModel
from rxdsp.ppe.events.reading import FittedLink
from rxdsp.ppe.fit.matched import Matched
from rxdsp.profile import Profile

# More noise than amplifiers of this figure make is taken for the transceivers' and the neighbours'.
USUAL_FIGURE_DB = 5.5
MAX_SIGMA_DB, MODEL_ERROR_DB = 1.0, 0.08
ASSUMES = (
    "Neighbouring channels, if there are any, keep their powers; if they follow, the best launch is lower. "
    "Each amplifier, and one ahead of the receiver, has a noise figure of {figure_db:.1f} dB ({source}). "
    "All other noise stays as it is."
)


def _db(ratio: float) -> float:
    return float(10 * np.log10(ratio))


def _quantum_noise(config: Config, model: LinkModel, feeds: Array, polarisations: int) -> Array:
    """h nu B / P for the lowest power P behind each amplifier: the next one's noise over the signal, per unit of F.

    `feeds` is (spans, amplifiers). Behind a pump, the lowest power stands for the input too.
    """
    places_km = np.linspace(model.ends_km[:-1] + 1e-6, model.ends_km[1:] - 1e-6, 21)
    lowest_dbm = model.level_db(places_km.ravel()).reshape(places_km.shape).min(axis=0)
    lowest_w = 1e-3 * 10 ** (np.where(feeds > 0, lowest_dbm[:, None], np.inf).min(axis=0) / 10)
    return np.asarray(Planck * 1e12 * config.signal.carrier_thz * config.signal.baud_hz * polarisations / 2 / lowest_w)


def best_change_db(amplified: Array, kerr: Array) -> Array:
    """The changes x of each amplifier's output that minimise sum(`amplified` / x) + x' `kerr` x, in dB.

    In one span, the amplifier's noise is then twice the distortion (Poggiolini, J. Lightwave Technol. 30, 2012).
    """

    def noise(nepers: Array) -> tuple[float, Array]:
        x = np.exp(nepers)
        total = amplified @ (1 / x) + x @ kerr @ x
        return float(np.log(total)), (2 * x * (kerr @ x) - amplified / x) / total

    start = np.log(amplified / (2 * np.diag(kerr))) / 3
    return np.asarray(DB_PER_NEPER * minimize(noise, start, jac=True, method="BFGS", tol=1e-7).x)


def _figure(config: Config, quantum: float, linear: float) -> tuple[float, str]:
    """The amplifiers' noise figure in dB, and whence it is. They cannot make more noise than there is."""
    given_db, most_db = config.link.noise_figure_db, _db(linear / quantum)
    if most_db < (USUAL_FIGURE_DB if given_db is None else given_db):
        return most_db, "which is all of the linear noise"
    if given_db is None:
        return USUAL_FIGURE_DB, "a usual value: give link.noise_figure_db if you know it"
    return given_db, "as configured"


def _usual_orders(first_order: float) -> float:
    """`Matched.higher_orders` as the split-step gives it on simulated links, to about 0.1 dB."""
    return 1 + 3 * first_order / (1 + 10 * first_order)


def _by_span(reading: FittedLink, gram: Array) -> Array:
    """M, whose sum is the first-order distortion: that of each pair of spans, at the link model's powers."""
    model = reading.search.fitted.model
    power_mw, span = (
        reading.smearing @ model.mean_power(reading.fine_km),
        model.span_of(model.link_km(reading.fit.layout.z_km)),
    )
    by_span = np.eye(len(model.levels_db))[span] * power_mw[:, None]
    return np.asarray(by_span.T @ gram @ by_span)


def _advice(
    config: Config, model: LinkModel, kerr: Array, linear: float, orders: float, polarisations: int
) -> tuple[dict[str, Any], Array]:
    """The fields of `quality` that advise, and each span's best launch. Spliced spans move together."""
    fed_by = np.r_[0, np.cumsum(gains_db(model) > MIN_NAMED_GAIN_DB)]
    feeds = np.eye(fed_by[-1] + 1)[fed_by]
    kerr, quantum = feeds.T @ kerr @ feeds, _quantum_noise(config, model, feeds, polarisations)
    if not np.all(np.diag(kerr) > 0):
        return {}, np.full(len(feeds), np.nan)
    figure_db, source = _figure(config, float(quantum.sum()), linear)
    amplified = quantum * 10 ** (figure_db / 10)

    def noise(x: Array) -> float:
        """The higher orders fade with the first."""
        first = x @ kerr @ x
        distortion = first * (1 + (orders - 1) * min(first / kerr.sum(), 1))
        return float(linear + amplified @ (1 / x - 1) + distortion)

    change_db = best_change_db(amplified, kerr)
    gain_db = max(_db(noise(np.ones(len(kerr))) / noise(10 ** (change_db / 10))), 0.0)
    fields = {
        "best_gain_db": gain_db,
        "noise_figure_db": figure_db,
        "assumes": ASSUMES.format(figure_db=figure_db, source=source),
    }
    return fields, model.levels_db + feeds @ change_db


def with_quality(
    profile: Profile, config: Config, reading: FittedLink, matched: Matched, polarisations: int
) -> Profile:
    """With `quality`, and each span's share and best launch; unless noise hides the nonlinear light."""
    power_mw, gram = reading.fit.power_mw, matched.gram
    # The estimate's own noise adds to p' gram p.
    first_order = float(power_mw @ gram @ power_mw - np.sum(gram * reading.fit.covariance))
    sigma = 2 * np.sqrt(power_mw @ gram @ reading.covariance @ gram @ power_mw)
    if not DB_PER_NEPER * sigma < MAX_SIGMA_DB * first_order:
        return profile
    kerr, orders = _by_span(reading, gram), matched.higher_orders or _usual_orders(first_order)
    nonlinear = first_order * orders
    shares = kerr / kerr.sum()
    advice, best_dbm = _advice(
        config, reading.search.fitted.model, shares * first_order, matched.noise, orders, polarisations
    )
    quality = {
        "nonlinear_snr_db": -_db(nonlinear),
        "nonlinear_snr_sigma_db": float(np.hypot(DB_PER_NEPER * sigma / first_order, MODEL_ERROR_DB)),
        "linear_snr_db": -_db(matched.noise),
        "snr_db": -_db(matched.noise + nonlinear),
    }
    rows = zip(profile.spans, shares.sum(axis=1).tolist(), best_dbm.tolist(), strict=True)
    spans = [span | {"nonlinear_share": share, "best_launch_dbm": dbm} for span, share, dbm in rows]
    return replace(profile, quality=quality | advice, spans=spans)
