"""Many spans of one cable share a slope, which tells a lumped loss from a steep span."""

from dataclasses import replace

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.events.linkfit import LinkFit
from rxdsp.ppe.events.linkmodel import LinkModel
from rxdsp.ppe.events.shapes import Prior

MIN_SPANS = 6
# In dB/km. One span may have more splices than all the others, so only a slope further off than this tells a loss.
MIN_SPREAD = 0.012
# Once a span is known to hold a loss, nothing says that its fibre is unusual too.
MIN_SPREAD_WITH_LOSS = 0.003


def with_shared_slopes(fitted: LinkFit, kinds: Array, stepped: Array | tuple[()] = ()) -> LinkModel | None:
    """The model, with each slope expected near the median of the spans of its kind. None if no kind has enough.

    `kinds` has one label per span. The spread is the slopes' median absolute deviation, less their own errors.
    The spans `stepped` hold a loss that has been found.
    """
    model, errors = fitted.model, fitted.sigmas.slopes.db_per_km
    centre, sigma = (np.array(values) for values in model.slopes.prior(model.ends_km[-1], False))
    least = np.where(np.isin(np.arange(len(kinds)), stepped), MIN_SPREAD_WITH_LOSS, MIN_SPREAD)
    many = [kinds == kind for kind in np.unique(kinds) if np.sum(kinds == kind) >= MIN_SPANS]
    for alike in many:
        slopes, error = model.slopes.db_per_km[alike], np.median(errors[alike])
        scatter = 1.48 * np.median(abs(slopes - np.median(slopes)))
        spread = np.sqrt(
            np.maximum(scatter**2 - error**2, least[alike] ** 2) + 1.57 * max(scatter, error) ** 2 / len(slopes)
        )
        centre[alike], sigma[alike] = np.median(slopes), spread
    return replace(model, slopes=replace(model.slopes, expected=Prior(centre, sigma))) if many else None
