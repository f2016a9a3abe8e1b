"""What the transmitter adds to its reference. It is locked to the pattern, so averaging never removes it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rxdsp.link import Array
from rxdsp.modulation import fft_bins, mirrored
from rxdsp.ppe.forward.periodic import period_f_hz
from rxdsp.ppe.inverse.solve import Solution
from rxdsp.ppe.link.filters import MeasuredResponse
from rxdsp.ppe.link.parts import carried
from rxdsp.ppe.sums.columns import LinearTerms


def modulator_cubic(terms: LinearTerms) -> Array:
    """The spectrum of 3 x - x^3 on each lane x of unit power. What only lowers the gain is in the data's scale.

    The modulator lies behind the transmitter's measured response, so this is divided by that.
    """
    grid, measured = terms.grid, [part for part in terms.parts if isinstance(part, MeasuredResponse)]
    response = carried(measured, np.ones(2 * grid.symbols, np.complex64), period_f_hz(grid))
    wide = grid.widen(terms.sent * response)
    lanes = grid.to_time(wide.copy()).view(np.float32)
    cubed = grid.to_spectrum((2 * wide.shape[1] * lanes**3).view(np.complex64)) / np.float32(grid.points)
    return np.asarray(grid.narrow(3 * wide - cubed) / response)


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

    def with_image(self, sent: Array) -> Array:
        """For spectra (..., polarisations, bins) at two samples per symbol."""
        f_baud = fft_bins(sent.shape[-1]) * (2 / sent.shape[-1])
        return np.asarray(sent + (self.image[:, :1] + self.image[:, 1:] * f_baud).astype(np.complex64) * mirrored(sent))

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
