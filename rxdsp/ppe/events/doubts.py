"""A profile's warnings about itself: its noise, its link model, and what the guard saw."""

import numpy as np

from rxdsp.ppe.events.describe import DB_PER_NEPER
from rxdsp.ppe.events.reading import FittedLink
from rxdsp.ppe.fit.gauss_newton import ProfileFit
from rxdsp.ppe.model.ties import is_tied

# The guard warns from this error on, in dB, if it outweighs the noise in the spans' mean powers.
MIN_WARNED_DB = 0.03


def _is_dominant(fit: ProfileFit, error_db: float) -> bool:
    """Whether that error matters, and exceeds the noise in the median span's mean power."""
    spans = fit.layout.groups(0)
    noise_mw = np.sqrt(abs(np.diag(spans.T @ fit.covariance @ spans)))
    return bool(error_db > max(MIN_WARNED_DB, DB_PER_NEPER * np.median(noise_mw / abs(fit.power_mw @ spans))))


def _unplaced_losses(reading: FittedLink) -> list[str]:
    """A warning for each lumped loss that is likelier than not, and that is not among the events."""
    places = dict.fromkeys(" or ".join(str(span + 1) for span in spans) for spans in reading.rivals.probable_losses)
    return [
        f"There is probably a lumped loss in span {spans}, but other explanations fit nearly as well, so it is not "
        "listed. The error bars cover them all. More captures or finer cells may tell them apart."
        for spans in places
    ]


def profile_doubts(reading: FittedLink, scatter: float) -> list[str]:
    """What should make a person hesitate before using this profile.

    The captures differ by up to `scatter` times the variance of white noise. Amplifier noise that has mixed with the
    signal in the fibre does that. It looks like an error of the model, but more captures average it away.
    """
    fit, fitted, found = reading.fit, reading.search.fitted, []
    is_unclear = fit.power_mw < 2 * np.sqrt(abs(np.diag(reading.covariance)))
    unclear = np.mean(is_unclear & ~is_tied(fit.layout.fibre, fit.layout.edges_km))
    if unclear > 0.25:
        found.append(
            f"Noise hides the power in {unclear:.0%} of the cells. Average more captures, raise the launch power, "
            "or use a coarser ppe.step_km."
        )
    if reading.rivals.misfit > fitted.bad_misfit:
        found.append(
            f"Straight spans, lumped losses and pumps fit this profile badly (chi-square {fitted.misfit:.1f} per "
            "degree of freedom). The error bars are wider for that, but distrust the event table. Check the spans and "
            "signal.roll_off."
        )
    found += _unplaced_losses(reading)
    repeats = fit.refined and fit.misfit is not None and reading.guard_share and fit.misfit.outlasts(scatter)
    if repeats and _is_dominant(fit, error_db := DB_PER_NEPER * reading.guard_share):
        found.append(
            f"The captures repeat something that the model lacks, and it outweighs their noise. Powers may be off by "
            f"{error_db:.2f} dB, which the error bars include. More captures will not help. Check signal.reference "
            "and signal.roll_off. Strong PMD, PDL and filters, and wrong decisions, do this too."
        )
    odd = (abs(fitted.model.slopes.db_per_km - 0.3) > 0.2 + 4 * reading.sigmas.slopes.db_per_km).nonzero()[0]
    found += [
        f"Span {k + 1} loses {fitted.model.slopes.db_per_km[k]:.2f} dB/km, which is unlike passive fibre. "
        "Check its length_km and dispersion_ps_nm_km, and the order of the spans."
        for k in odd
    ]
    return found
