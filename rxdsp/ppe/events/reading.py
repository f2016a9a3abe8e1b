"""A profile read as a link: its model, its events and its full covariance."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.events.like_spans import with_shared_slopes
from rxdsp.ppe.events.linkfit import LinkFit, LinkFitter
from rxdsp.ppe.events.linkmodel import LinkModel
from rxdsp.ppe.events.model_averaging import Rivals
from rxdsp.ppe.events.outside import MIN_CELLS, Outside
from rxdsp.ppe.events.plausibility import improvement
from rxdsp.ppe.events.search import Search, search
from rxdsp.ppe.events.shapes import SLOPE_DB_PER_KM, SLOPE_SIGMA, Prior, Slopes
from rxdsp.ppe.fit.gauss_newton import ProfileFit
from rxdsp.ppe.fit.measurement import Measurement
from rxdsp.ppe.fit.misfit import error_shape, guard_shape
from rxdsp.ppe.model.fibre import Fibre
from rxdsp.ppe.model.layout import NEPERS_PER_DB
from rxdsp.ppe.model.theory import Theory
from rxdsp.ppe.model.ties import DCF_BELOW_DB, DCF_DB_PER_KM, Ties, end_errors_km
from rxdsp.ppe.observation import UNMIXED_SYMBOLS, non_gaussian_error
from rxdsp.ppe.parts.pdl import Pdl

# Two errors that no averaging removes, sized on simulated links so that the error bars cover them. First order is
# off by this share of the nonlinear power over the signal's; the model of drifting PMD by this share of its own
# correction.
FIRST_ORDER_ERROR, CORRECTION_ERROR = 0.3, 0.15
# Of the RMS power.
WEAK_MODE_ERROR = 0.5
FAR_BEYOND = 3.0
# In cells. A long cell beside an amplifier rings from a smaller shift than that which opens the question.
MIN_MOVE = 0.005
OUTSIDE_SIGMAS, ODD_MISFIT = 2.5, 2.0
# The fall in chi-square that two more parameters give by chance once in a thousand times.
MIN_OUTSIDE_GAIN = 13.8


@dataclass(frozen=True)
class FittedLink:
    """A fit with its link model. `smearing` takes the true power on `fine_km` to the expected estimate.

    `guard_share` is the error, over the power, that the guard adds, if it is FAR_BEYOND those that are known.
    """

    fit: ProfileFit
    covariance: Array
    fine_km: Array
    smearing: Array
    fitter: LinkFitter
    search: Search
    guard_share: float = 0.0

    @cached_property
    def rivals(self) -> Rivals:
        """The other explanations of the profile."""
        return Rivals(self.fitter, self.search.fitted)

    @cached_property
    def sigmas(self) -> LinkModel:
        """As `LinkFit.sigmas`, but wide enough for the rivals too."""
        model = self.search.fitted.model
        return model.with_vector(self.rivals.sigmas(np.eye(len(model.vector))))

    @property
    def shifted(self) -> LinkModel:
        """The link model, with only that dispersion outside the spans which is clearly there."""
        model, sigmas = self.search.fitted.model, self.search.fitted.sigmas
        if model.outside is None or sigmas.outside is None:
            return model
        shares, errors = (np.array([one.ahead, one.behind]) for one in (model.outside, sigmas.outside))
        ahead, behind = shares * (abs(shares) > np.maximum(OUTSIDE_SIGMAS * errors, MIN_MOVE / self.fit.layout.size))
        return replace(model, outside=replace(model.outside, ahead=ahead, behind=behind) if ahead or behind else None)


def read_fit(measurement: Measurement, fit: ProfileFit, noise_excess: float = 1.0) -> FittedLink:
    """Fit the link model, and search it for events. `noise_excess` is the variance of steps over the expected."""
    outside = Outside.of(fit.layout)
    if outside and abs(outside.spare) * fit.layout.size >= MIN_CELLS:
        return _read(measurement, fit, noise_excess, outside)
    reading = _read(measurement, fit, noise_excess, None)
    if outside is None or not _is_odd(reading.search.fitted):
        return reading
    # A patch fibre and a datasheet's error may cancel in the total.
    shifted = _read(measurement, fit, noise_excess, outside)
    before, after = (one.search.fitted for one in (reading, shifted))
    is_better = _has_early_gain(before) or improvement(before, after) > MIN_OUTSIDE_GAIN
    return shifted if shifted.shifted.outside and is_better and not _is_odd(after) else reading


def _is_odd(fitted: LinkFit) -> bool:
    return _has_early_gain(fitted) or fitted.misfit > ODD_MISFIT


def _has_early_gain(fitted: LinkFit) -> bool:
    """Whether the model needs a gain in its first span, as a dark stretch ahead of that would."""
    model = fitted.model
    return bool(np.isnan(model.stated_km[1]) or np.any((model.steps.db < 0) & (model.steps.km < model.ends_km[1])))


def read_again(measurement: Measurement, fit: ProfileFit, last: FittedLink, noise_excess: float = 1.0) -> FittedLink:
    """As `read_fit`, but going on from the link model of an earlier fit on the same cells, with its pumps."""
    fitter, reading = _fitter(measurement, fit, noise_excess, last.fine_km, last.smearing)
    return reading(search(fitter, last.search.fitted.model, measurement.settings.false_alarm_rate, adds_pumps=False))


def _fitter(
    measurement: Measurement, fit: ProfileFit, noise_excess: float, fine_km: Array, smearing: Array
) -> tuple[LinkFitter, Callable[[Search], FittedLink]]:
    """Under the fit's full covariance; and what makes a reading of its search."""
    covariance = fit.covariance + np.diag(_beside_pdl_mw(fit) ** 2 + (CORRECTION_ERROR * fit.drift_correction_mw) ** 2)
    if any(shares := _error_shares(measurement, fit)):
        # An error in proportion to the noisy cells would pull the model down (Peelle's puzzle), so take straight spans.
        z_km, power_mw = fit.layout.z_km, _straight_spans(fit).mean_power(fit.layout.edges_km)
        covariance = (
            covariance + shares[0] ** 2 * error_shape(z_km, power_mw) + shares[1] ** 2 * guard_shape(z_km, power_mw)
        )
        unmixed = _unmixed_shares(measurement, fit)
        covariance = covariance + np.outer(unmixed, unmixed) * error_shape(z_km, power_mw)
    excess, ties = (noise_excess - 1) * fit.covariance, Ties.of(fit.layout.fibre)
    if ties:
        excess = excess + _weak_modes_covariance(fit)
        first = LinkFitter(fit.power_mw, covariance + excess, fine_km, smearing, ties=ties).fit(_straight_spans(fit))
        errors_mw = _misplaced_ends_mw(fit.layout.fibre, first.model, fine_km, smearing)
        covariance = covariance + errors_mw @ errors_mw.T
    fitter = LinkFitter(fit.power_mw, covariance + excess, fine_km, smearing, ties=ties)
    guard_share = shares[1] * (shares[1] > FAR_BEYOND * shares[0])
    return fitter, lambda found: FittedLink(fit, covariance, fine_km, smearing, fitter, found, guard_share)


def _unmixed_shares(measurement: Measurement, fit: ProfileFit) -> Array:
    """Each cell's error from wrong decisions, over its power, where dispersion has not yet made the field Gaussian."""
    mixed_symbols = 2e-24 * np.pi * abs(fit.layout.fibre.beta2_at(fit.layout.z_km)) * measurement.spectrum.baud_hz**2
    return np.asarray(non_gaussian_error(fit.decision_error) * np.exp(-mixed_symbols / UNMIXED_SYMBOLS))


def _weak_modes_covariance(fit: ProfileFit) -> Array:
    """For the modes that regularisation holds near 0. Noise hardly moves them, but any small error of G does."""
    if fit.solution.blur is None:
        return np.zeros_like(fit.covariance)
    held = np.linalg.matrix_power(np.eye(fit.layout.size) - fit.solution.blur, 2)
    return np.asarray(WEAK_MODE_ERROR**2 * np.mean(fit.power_mw**2) * held @ held.T)


def _misplaced_ends_mw(fibre: Fibre, model: LinkModel, fine_km: Array, smearing: Array) -> Array:
    """What an error of the spans' dispersion does to the cells of a link with tied spans: (cells, sides of ends).

    The dispersion turns back at such an end, so no move of that end along the link can stand for the error. Instead,
    the fibre on either side of it may be that much longer or shorter.
    """
    edges = np.searchsorted(fine_km, np.array(fibre.ends_km) - 1e-6)
    beside = np.c_[edges[:-1], edges[1:] - 1]
    shares = end_errors_km(fibre) / np.diff(fine_km)[beside]
    return np.asarray(smearing[:, beside.ravel()] * (model.mean_power(fine_km)[beside] * shares).ravel())


def _read(measurement: Measurement, fit: ProfileFit, noise_excess: float, outside: Outside | None) -> FittedLink:
    """`read_fit`, with or without dispersion `outside` the spans."""
    rate, start = measurement.settings.false_alarm_rate, _straight_spans(fit)
    margin = math.ceil(abs(outside.spare) * fit.layout.size + 1e-9) if outside else 0
    fitter, reading = _fitter(measurement, fit, noise_excess, *_smearing(measurement, fit, margin))
    if outside:
        guesses = (fitter.fit(replace(start, outside=guess)) for guess in outside.guesses())
        start = min(guesses, key=lambda fitted: fitted.misfit).model
    found = search(fitter, start, rate)
    seen, errors = found.fitted.model.outside, found.fitted.sigmas.outside
    # The link's dim end says little of what lies behind it, and that doubt would spread to every place.
    if seen and errors and abs(seen.behind) < OUTSIDE_SIGMAS * errors.behind:
        found = search(fitter, replace(found.fitted.model, outside=replace(seen, may_trail=False)), rate)
    return reading(_among_like_spans(fitter, found, fit.layout.fibre, rate))


def _among_like_spans(fitter: LinkFitter, alone: Search, fibre: Fibre, false_alarm_rate: float) -> Search:
    """The search again, and then the sizes of its steps, with what the other spans say of each slope."""
    kinds = _kinds(fibre, alone.fitted.model.ends_km)
    if (shared := with_shared_slopes(alone.fitted, kinds)) is None:
        return alone
    found = search(fitter, shared, false_alarm_rate)
    model = found.fitted.model
    if not model.steps.km.size or len(model.levels_db) != len(kinds):
        return found
    closer = with_shared_slopes(alone.fitted, kinds, model.span_of(model.steps.km)) or shared
    return replace(
        found, fitted=fitter.fit(replace(model, slopes=replace(model.slopes, expected=closer.slopes.expected)))
    )


def _smearing(measurement: Measurement, fit: ProfileFit, margin: int) -> tuple[Array, Array]:
    """`Theory.smearing`, with the bands weighted as they were measured, and with any regularisation's blur."""
    weight, spectrum = abs(fit.solution.response) ** 2 / fit.solution.noise, measurement.spectrum
    theory = Theory(
        fit.layout,
        spectrum.baud_hz,
        spectrum.roll_off,
        fit.modelled or spectrum.band,
        lambda f: np.interp(f, fit.band_centres, weight),
        margin,
        is_narrowed=fit.modelled is not None,
    )
    fine_km, smearing = theory.smearing()
    return fine_km, smearing if fit.solution.blur is None else fit.solution.blur @ smearing


def _kinds(fibre: Fibre, ends_km: Array) -> Array:
    """A label for each span between `ends_km`: the same where dispersion and gamma agree within about 10 %."""
    spans = fibre.span_of((ends_km[1:] + ends_km[:-1]) / 2)
    figures = np.c_[fibre.beta2_per_km, fibre.gamma_per_w_km][spans]
    return np.asarray(np.isclose(figures[:, None], figures, rtol=0.1).all(axis=2).argmax(axis=1))


def _error_shares(measurement: Measurement, fit: ProfileFit) -> tuple[float, float]:
    """The errors that no averaging removes, as shares of the power: those that are known, and what the guard adds.

    A first-order fit's share grows with the nonlinear power p' Re[G'G] p.
    """
    power, share = fit.power_mw, fit.decision_error
    if not fit.refined:
        strength = power @ measurement.spectrum.theory(fit.layout).gram(len(measurement.launch.conjugate)) @ power
        share = math.hypot(share, FIRST_ORDER_ERROR * strength)
    return share, math.sqrt(max(fit.misfit.share**2 - share**2, 0)) if fit.misfit else 0.0


def _beside_pdl_mw(fit: ProfileFit) -> Array:
    """The error of the cells around a PDL element inside a span, which the model has only on a cell's edge.

    Where the element is missing or too early, the Kerr term is wrong by the square of its tilt in power.
    """
    layout, shares = fit.layout, np.zeros(fit.layout.size)
    for part in layout.fibre.parts:
        if isinstance(part, Pdl) and part.z_km not in layout.fibre.ends_km:
            tilt = math.tanh(NEPERS_PER_DB * math.hypot(*part.pdl_db) / 2)
            shares += tilt**2 / 2 * (abs(layout.z_km - part.z_km) < 2 * np.diff(layout.edges_km))
    return np.asarray(shares * abs(fit.power_mw))


def _straight_spans(fit: ProfileFit) -> LinkModel:
    """With launch powers that give each span its mean power, at a typical loss.

    Tied spans do not show their own mean powers, so they start alike, and compensating fibre below the others.
    """
    span, ends_km = fit.layout.fibre.span_of(fit.layout.z_km), np.array(fit.layout.fibre.ends_km)
    shape = 10 ** (-SLOPE_DB_PER_KM / 10 * (fit.layout.z_km - ends_km[span]))
    levels_db = 10 * np.log10(np.maximum(np.bincount(span, fit.power_mw) / np.bincount(span, shape), 1e-3))
    slopes = Slopes(np.full(len(levels_db), SLOPE_DB_PER_KM))
    if ties := Ties.of(fit.layout.fibre):
        levels_db = np.median(levels_db[~ties.is_dcf]) - DCF_BELOW_DB * ties.is_dcf
        db_per_km = np.where(ties.is_dcf, DCF_DB_PER_KM, SLOPE_DB_PER_KM)
        slopes = Slopes(db_per_km, Prior(db_per_km, np.full(len(db_per_km), SLOPE_SIGMA)))
    return LinkModel(ends_km, ends_km, levels_db, slopes)
