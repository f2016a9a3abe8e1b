"""What the transmitter adds to its reference. It is locked to the pattern, so averaging never removes it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from rxdsp.link import Array
from rxdsp.modulation import fft_bins, mirrored
from rxdsp.packet import read_only
from rxdsp.ppe.fit.equations.linear_terms import LinearTerms
from rxdsp.ppe.fit.solve import Solution
from rxdsp.ppe.model.part import Filter, carried


def _once_per_field(function: Callable[[LinearTerms], Array]) -> Callable[[LinearTerms], Array]:
    known: WeakKeyDictionary[LinearTerms, Array] = WeakKeyDictionary()

    @wraps(function)
    def remembering(terms: LinearTerms) -> Array:
        if terms not in known:
            known[terms] = read_only(function(terms))
        return known[terms]

    return remembering


@_once_per_field
def modulator_cubic(terms: LinearTerms) -> Array:
    """The spectrum of 3 x - x^3 on each lane x of unit power. What only lowers the gain is in the data's scale.

    The modulator lies behind the transmitter's measured response, so this is divided by that.
    """
    grid, measured = terms.grid, [part for part in terms.parts if isinstance(part, Filter) and part.IS_ELECTRICAL]
    response = carried(measured, np.ones(2 * grid.symbols, np.complex64), grid.period_f_hz)
    lanes = grid.to_time(grid.widen(terms.sent * response)).view(np.float32)
    lanes *= np.square(lanes)
    cubed = grid.narrow(grid.to_spectrum(lanes.view(np.complex64)))
    return np.asarray(3 * terms.sent - cubed * (np.float32(2 * terms.sent.shape[1]) / response))


@dataclass(frozen=True)
class TransmitterFaults:
    """It sends A(f) + (k0 + k1 f) conj A(-f), with f in symbol rates. `image` holds (k0, k1) of each polarisation.

    Beside that it sends `compression` times `modulator_cubic`; a `leak` of the carrier in each polarisation; and the
    spectrum of its converters' `rounding`, where that was found.
    """

    image: Array
    compression: float = 0.0
    leak: Array | float = 0.0
    rounding: Array | None = None

    @classmethod
    def ideal(cls, polarisations: int) -> "TransmitterFaults":
        """With no image."""
        return cls(np.zeros((polarisations, 2), complex))

    def image_at(self, f_baud: Array) -> Array:
        """k0 + k1 f, as (frequencies, polarisations)."""
        return np.asarray(self.image[:, 0] + np.outer(f_baud, self.image[:, 1]))

    def with_image(self, sent: Array) -> Array:
        """For spectra (..., polarisations, bins) at two samples per symbol."""
        if not self.image.any():
            return sent.copy()
        f_baud = fft_bins(sent.shape[-1]) * (2 / sent.shape[-1])
        return np.asarray(sent + self.image_at(f_baud).T.astype(np.complex64) * mirrored(sent))

    def sent_for(self, terms: LinearTerms) -> Array:
        """The spectrum that it sends for `terms.sent`."""
        sent = self.with_image(terms.sent)
        if self.compression:
            sent += np.float32(self.compression) * modulator_cubic(terms)
        sent[..., 0] += self.leak
        return sent if self.rounding is None else sent + self.rounding

    def updated(self, solution: Solution, f_baud: Array) -> "TransmitterFaults":
        """With the image that `solution` found on top of this one."""
        if not solution.image_weight.any():
            return self
        rows = zip(solution.image.T, np.sqrt(solution.image_weight.T), strict=True)
        change = [np.polynomial.polynomial.polyfit(f_baud, image, 1, w=weight) for image, weight in rows]
        return replace(self, image=self.image + np.array(change))

    def describe(self, baud_hz: float) -> dict[str, Any]:
        """I + j rho Q has the image (1 - rho) / (1 + rho), with rho = gain exp(j quadrature - j 2 pi f skew)."""
        k0, k1 = self.image.T
        ratio = (1 - k0) / (1 + k0)
        return {
            "gain_db": (20 * np.log10(abs(ratio))).tolist(),
            "quadrature_deg": np.degrees(np.angle(ratio)).tolist(),
            "skew_ps": ((k1 / (1 - k0**2)).imag / (np.pi * baud_hz) * 1e12).tolist(),
        }
