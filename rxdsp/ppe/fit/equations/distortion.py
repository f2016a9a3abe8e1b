"""Distortion in the transceivers that is as cubic as the Kerr effect, and would read as power in the end cells."""

from collections.abc import Iterator

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.fit.equations.linear_terms import LinearTerms
from rxdsp.ppe.model.layout import Layout
from rxdsp.ppe.model.part import carried, undone

# Of the frequency in a filter's response: delay, droop, and the next order of each.
POWERS = (1, 2, 3, 4)


def distortion_columns(terms: LinearTerms, layout: Layout) -> Iterator[Array]:
    """Banded fields that span what the ends of a link add, each with an unknown real size.

    A driver or modulator compresses each lane x between two filters: H2 (H1 x)^3, a Wiener-Hammerstein model. To first
    order about flat filters, with H = 1 + h (j f)^k, that adds the fields H (x^3) and 3 x^2 (H x). A lane's cube also
    holds conj(A)^3, which no fibre makes, so these cost the first cell almost no precision.

    A preamplifier and its pigtails add Kerr effect of their own at the link's end, j |A|^2 A.
    """
    grid = terms.grid
    wide, slope = grid.widen(terms.sent), (1j * grid.f_hz / grid.baud_hz).astype(np.complex64)
    lanes = grid.to_time(wide.copy()).view(np.float32)
    cubed = grid.to_spectrum((lanes * lanes * lanes).view(np.complex64))
    for power in POWERS:
        yield grid.banded(cubed * slope**power)
        if power > 1:  # A delay is the same on either side.
            filtered = grid.to_time(wide * slope**power).view(np.float32)
            yield grid.banded(grid.to_spectrum((lanes * lanes * filtered).view(np.complex64)))
    link = layout.fibre.ahead_of(layout.fibre.ends_km[-1])
    last = grid.to_time(carried(link, wide, grid.f_hz))
    last *= 1j * np.sum(last.real**2 + last.imag**2, axis=1, keepdims=True)
    yield grid.banded(undone(link, grid.to_spectrum(last), grid.f_hz))
