"""Leaving out the far edges of the band, where long cells do not need them.

The nodes of a cell grow with the square of the frequencies that are modelled, and streaming pays for each node
in each capture. The light far outside the signal's band is faint, and tells only fine cells apart.
"""

import math

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.model.layout import NARROWED_REACH, Layout
from rxdsp.ppe.model.stability import Spectrum
from rxdsp.ppe.model.theory import Theory

# Of the cells' sigmas, in the mean and at worst.
MOST_LOSS, WORST_LOSS = 1.03, 1.08
# Of the nodes of the whole band. A smaller saving is not worth any light.
MOST_NODES = 0.85
# In symbol rates beyond the signal's edge, and as a share of the dispersion, which each capture measures anew.
LEAST_MARGIN, SPARE_DISPERSION = 0.04, 0.02


def _sigmas(theory: Theory) -> Array:
    """In white noise of some power."""
    gram = theory.gram(2)
    return np.asarray(np.sqrt(abs(np.diag(np.linalg.inv(gram + 1e-9 * np.diag(np.diag(gram)))))))


def narrowed_band(layout: Layout, spectrum: Spectrum, edges: Array) -> float:
    """The one of the `edges`, in symbol rates, that takes the fewest nodes and hardly widens the error bars; or inf."""
    half_width, baud_hz = (1 + spectrum.roll_off) / 2, spectrum.baud_hz

    def nodes(band: float, share: float) -> int:
        return len(layout.nodes((band + half_width) * baud_hz * share, 2).cell)

    share, most = NARROWED_REACH * math.sqrt(1 + SPARE_DISPERSION), MOST_NODES * nodes(spectrum.band, 1)
    widest = {nodes(band, share): float(band) for band in edges[:-1] if band > half_width + LEAST_MARGIN}
    if not (fewer := [widest[count] for count in sorted(widest) if count < most]):
        return math.inf
    whole = _sigmas(spectrum.theory(layout))
    for band in fewer:
        losses = _sigmas(Theory(layout, baud_hz, spectrum.roll_off, band, is_narrowed=True)) / whole
        if losses.mean() < MOST_LOSS and losses.max() < WORST_LOSS:
            return band
    return math.inf
