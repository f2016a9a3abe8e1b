"""A profile's warnings about itself: its noise, its link model, and what the guard saw."""

import numpy as np

from rxdsp.ppe.events.describe import DB_PER_NEPER, MAX_MISFIT
from rxdsp.ppe.events.reading import FittedLink
from rxdsp.ppe.inverse.refine import ProfileFit

# The guard warns from this error on, in dB, if it outweighs the noise in the spans' mean powers.
MIN_WARNED_DB = 0.03


def _is_dominant(fit: ProfileFit, error_db: float) -> bool:
    """Whether that error matters, and exceeds the noise in the median span's mean power."""
    spans = fit.layout.groups(0)
    noise_mw = np.sqrt(abs(np.diag(spans.T @ fit.covariance @ spans)))
    return bool(error_db > max(MIN_WARNED_DB, DB_PER_NEPER * np.median(noise_mw / abs(fit.power_mw @ spans))))


def profile_doubts(reading: FittedLink) -> list[str]:
    """What should make a person hesitate before using this profile."""
    fit, fitted, found = reading.fit, reading.search.fitted, []
    unclear = np.mean(fit.power_mw < 2 * np.sqrt(abs(np.diag(reading.covariance))))
    if unclear > 0.25:
        found.append(
            f"Noise hides the power in {unclear:.0%} of the cells. Average more captures, raise the launch power, "
            "or use a coarser ppe.step_km."
        )
    if fitted.misfit > max(MAX_MISFIT, 1 + 5 * np.sqrt(2 / max(fitted.freedom, 1))):
        found.append(
            f"Straight spans and lumped losses fit this profile badly (chi-square {fitted.misfit:.1f} per degree of "
            "freedom), so distrust the event table. Check the spans and signal.roll_off, and look for "
            "forward Raman pumps."
        )
    if fit.refined and _is_dominant(fit, error_db := DB_PER_NEPER * reading.guard_share):
        found.append(
            f"The captures repeat something that the model lacks, and it outweighs their noise. Powers may be off by "
            f"{error_db:.2f} dB, which the error bars include. More captures will not help. Check signal.reference "
            "and signal.roll_off. PMD, PDL, filters and wrong decisions do this too, above all in blind mode."
        )
    odd = (abs(fitted.model.slopes.db_per_km - 0.3) > 0.2 + 4 * fitted.sigmas.slopes.db_per_km).nonzero()[0]
    found += [
        f"Span {k + 1} loses {fitted.model.slopes.db_per_km[k]:.2f} dB/km, which is unlike passive fibre. "
        "Check its length_km and dispersion_ps_nm_km, and the order of the spans."
        for k in odd
    ]
    return found
