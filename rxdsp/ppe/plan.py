"""What a measurement will be able to show, worked out before it is made.

The profile that a healthy link would give is read just as a run reads its own, with the covariance
inv(Re[G'G]) / (2 SNR N polarisations) of N symbols in white noise. So the errors that no averaging removes count too.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from rxdsp.dsp.reference.pattern import Launch
from rxdsp.link import Array
from rxdsp.ppe.events import describe
from rxdsp.ppe.events.linkmodel import LinkModel
from rxdsp.ppe.events.reading import FittedLink, read_fit
from rxdsp.ppe.events.search import listed_loss_db
from rxdsp.ppe.events.shapes import Slopes
from rxdsp.ppe.events.step_search import MIN_STEP_DB
from rxdsp.ppe.fit.gauss_newton import ProfileFit
from rxdsp.ppe.fit.launch import TransmitterFaults
from rxdsp.ppe.fit.measurement import Measurement
from rxdsp.ppe.fit.solve import Solution, regularised_inverse
from rxdsp.ppe.model.layout import NEPERS_PER_DB, Layout
from rxdsp.ppe.model.stability import Spectrum
from rxdsp.ppe.model.ties import DCF_BELOW_DB, DCF_DB_PER_KM, Ties, is_tied
from rxdsp.ppe.observation import DECISION_ERROR
from rxdsp.ppe.setup import Setup

# The forecast is worked out for these counts of captures, and interpolated between them.
CAPTURES = 10.0 ** np.arange(7)
# The share of the symbols' information that is left beside the carrier, the response and the transceiver's unknowns,
# and beside the margin that a run takes for a misfit by chance. It is the median of simulated runs.
EFFICIENCY = 0.85


@dataclass(frozen=True)
class Conditions:
    """`symbols` are those that one capture measures, at the linear `snr`. `hidden_share` is that of blind mode.

    `gram` is Re[G'G] for a signal of unit power, where another receiver's DSP leaves less of it than theory says.
    """

    snr: float
    symbols: float
    polarisations: int = 2
    hidden_share: float = 0.0
    gram: Array | None = None


@dataclass(frozen=True)
class Forecast:
    """`sigma_db` is each untied cell's error from one capture.

    `shares` (counts, places) of the power must be lost at each of `places_km`, for each count in CAPTURES to show it.
    """

    sigma_db: Array
    places_km: Array
    shares: Array

    def captures(self, loss_db: float) -> Array:
        """That find such a loss at each place. They are infinite where the last of CAPTURES would not."""
        level = -math.log(-math.expm1(-NEPERS_PER_DB * max(loss_db, MIN_STEP_DB)))
        return np.exp([np.interp(level, own, np.log(CAPTURES), right=np.inf) for own in -np.log(self.shares.T)])

    def loss_db(self, captures: float) -> Array:
        """The smallest that so many find at each place; NaN if there is none."""
        shares = np.exp([np.interp(math.log(captures), np.log(CAPTURES), own) for own in np.log(self.shares.T)])
        return listed_loss_db(shares)


def healthy_link(layout: Layout, launch_dbm: float, loss_db_per_km: float) -> LinkModel:
    """Every span is launched alike, but for compensating fibre, which has its usual power and loss."""
    ends_km, ties = np.array(layout.fibre.ends_km), Ties.of(layout.fibre)
    is_dcf = ties.is_dcf if ties else np.zeros(len(ends_km) - 1, bool)
    slopes = Slopes(np.where(is_dcf, DCF_DB_PER_KM, loss_db_per_km))
    return LinkModel(ends_km, ends_km, launch_dbm - DCF_BELOW_DB * is_dcf, slopes)


def nonlinear_share(layout: Layout, spectrum: Spectrum, link: LinkModel, polarisations: int) -> float:
    """The nonlinear interference in the signal's band, over the signal: p' Re[G'G] p."""
    power_mw = link.mean_power(layout.edges_km)
    return float(power_mw @ replace(spectrum, band=0.5).theory(layout).gram(polarisations) @ power_mw)


def expected_fit(setup: Setup, layout: Layout, spectrum: Spectrum, link: LinkModel, given: Conditions) -> ProfileFit:
    """The expected profile, with the covariance of one capture."""
    theory, flat = spectrum.theory(layout), np.ones(1)
    gram = theory.gram(given.polarisations) if given.gram is None else given.gram
    normal = gram * (EFFICIENCY * given.snr * given.symbols * given.polarisations)
    inverse, blur = regularised_inverse(normal, setup.solve_settings, layout.size)
    fine_km, smearing = theory.smearing()
    power_mw = (smearing if blur is None else blur @ smearing) @ link.mean_power(fine_km)
    solution = Solution(power_mw, inverse @ normal @ inverse / 2, blur, flat, flat, 0 * flat, 0 * flat, normal)
    ideal, refined = TransmitterFaults.ideal(given.polarisations), setup.config.ppe.refine
    return ProfileFit(
        layout, solution, 0 * flat, ideal, power_mw, refined=refined, decision_error=DECISION_ERROR * given.hidden_share
    )


def forecast(setup: Setup, layout: Layout, spectrum: Spectrum, link: LinkModel, given: Conditions) -> Forecast:
    """For the places on that `link` that are over 1.5 cells from a span end."""
    fit = expected_fit(setup, layout, spectrum, link, given)
    measurement = Measurement(Launch((False,) * given.polarisations), spectrum, setup.solve_settings)

    def read(captures: float) -> FittedLink:
        solution = replace(fit.solution, covariance=fit.solution.covariance / captures)
        return read_fit(measurement, replace(fit, solution=solution))

    first = read(CAPTURES[0])
    places_km = first.search.places_km
    inside = np.min(abs(places_km[:, None] - link.ends_km), axis=1) > 1.5 * layout.step_km
    inside |= not inside.any()
    shares = [first.search.detectable_share, *(read(count).search.detectable_share for count in CAPTURES[1:])]
    sigma_db = describe.curves(first, setup.beta2_tolerance)["sigma_db"][~is_tied(layout.fibre, layout.edges_km)]
    return Forecast(sigma_db, places_km[inside], np.minimum.accumulate(np.minimum(shares, 1e6))[:, inside])
