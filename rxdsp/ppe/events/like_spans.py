"""Many spans of one cable share a slope, which tells a lumped loss from a steep span."""

from dataclasses import replace

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.events.linkfit import LinkFit
from rxdsp.ppe.events.linkmodel import LinkModel
from rxdsp.ppe.events.shapes import Prior

MIN_SPANS = 6
# In dB/km. Spans of one fibre still differ by their splices, so none is held closer to the others than this.
MIN_SPREAD = 0.012


def with_shared_slopes(fitted: LinkFit, kinds: Array) -> LinkModel | None:
    """The model, with each slope expected near the median of the spans of its kind. None if no kind has enough.

    `kinds` has one label per span. The spread is the slopes' median absolute deviation, less their own errors.
    """
    model, errors = fitted.model, fitted.sigmas.slopes.db_per_km
    centre, sigma = (np.array(values) for values in model.slopes.prior(model.ends_km[-1], False))
    many = [kinds == kind for kind in np.unique(kinds) if np.sum(kinds == kind) >= MIN_SPANS]
    for alike in many:
        slopes, error = model.slopes.db_per_km[alike], np.median(errors[alike])
        scatter = 1.48 * np.median(abs(slopes - np.median(slopes)))
        spread = np.sqrt(max(scatter**2 - error**2, MIN_SPREAD**2) + 1.57 * max(scatter, error) ** 2 / len(slopes))
        centre[alike], sigma[alike] = np.median(slopes), spread
    return replace(model, slopes=replace(model.slopes, expected=Prior(centre, sigma))) if many else None
