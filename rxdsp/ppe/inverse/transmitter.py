"""The transmitter's static faults. They are locked to the pattern, so averaging never removes them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rxdsp.link import Array
from rxdsp.modulation import fft_bins, mirrored
from rxdsp.ppe.inverse.solve import Solution


@dataclass(frozen=True)
class TransmitterFaults:
    """It launches droop(f) [A(f) + (k0 + k1 f) conj A(-f)]. `image` holds (k0, k1) of each polarisation.

    Y leaves `y_delay_symbols` later than the receiver assumed: a linear receiver cannot tell that from DGD.
    """

    image: Array
    droop_db: float = 0.0
    y_delay_symbols: float = 0.0

    @classmethod
    def ideal(cls, polarisations: int) -> "TransmitterFaults":
        return cls(np.zeros((polarisations, 2), complex))

    def launch(self, sent: Array) -> tuple[Array, Array]:
        """The launched spectrum at unit power, and the filter of its delay and droop (-droop_db at half the baud)."""
        f_baud = fft_bins(sent.shape[-1]) * (2 / sent.shape[-1])
        faulty = sent + (self.image[:, :1] + self.image[:, 1:] * f_baud).astype(np.complex64) * mirrored(sent)
        droop = 10 ** (-self.droop_db / 20 * np.minimum(2 * abs(f_baud), 1.2) ** 2)
        droop *= np.sqrt(np.sum(abs(sent) ** 2) / np.sum(abs(faulty * droop) ** 2))
        delays = np.arange(sent.shape[1])[:, None] * self.y_delay_symbols
        response = (droop * np.exp(-2j * np.pi * f_baud * delays)).astype(np.complex64)
        return faulty * response, response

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
