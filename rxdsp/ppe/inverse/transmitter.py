"""The transmitter's IQ faults. They are locked to the pattern, so averaging never removes them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rxdsp.link import Array
from rxdsp.modulation import fft_bins, mirrored
from rxdsp.ppe.inverse.solve import Solution


@dataclass(frozen=True)
class TransmitterFaults:
    """It sends A(f) + (k0 + k1 f) conj A(-f), with f in symbol rates. `image` holds (k0, k1) of each polarisation."""

    image: Array

    @classmethod
    def ideal(cls, polarisations: int) -> "TransmitterFaults":
        """With no image."""
        return cls(np.zeros((polarisations, 2), complex))

    def with_image(self, sent: Array) -> Array:
        """For spectra (..., polarisations, bins) at two samples per symbol."""
        f_baud = fft_bins(sent.shape[-1]) * (2 / sent.shape[-1])
        return np.asarray(sent + (self.image[:, :1] + self.image[:, 1:] * f_baud).astype(np.complex64) * mirrored(sent))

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
