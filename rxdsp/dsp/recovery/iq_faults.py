"""The transmitter's faults between I and Q. They add a mirror image of the signal, which no equaliser removes."""

from dataclasses import dataclass

import numpy as np

from rxdsp.dsp import fourier
from rxdsp.link import Array
from rxdsp.modulation import fft_bins


@dataclass(frozen=True)
class IqFaults:
    """Of Q against I, one value per polarisation.

    The transmitter sends I + j rho Q, with rho(f) = gain exp(j quadrature - j 2 pi f skew). That is the spectrum
    A(f) + k(f) conj A(-f), with k = (1 - rho) / (1 + rho), through a filter.
    """

    gain_db: list[float]
    quadrature_deg: list[float]
    skew_ps: list[float]

    @classmethod
    def fitted(cls, image: Array, f_hz: Array) -> "IqFaults":
        """From k, as (polarisations, frequencies) with the frequencies rising."""
        rho = (1 - image) / (1 + image)
        turn_rad, slope = np.polynomial.polynomial.polyfit(f_hz * 1e-12, np.angle(rho).T, 1)
        gain_db = np.mean(20 * np.log10(abs(rho) + 1e-9), axis=1)
        return cls(gain_db.tolist(), np.degrees(turn_rad).tolist(), (-slope / (2 * np.pi)).tolist())

    def image(self, f_hz: Array) -> Array:
        """k at these frequencies, as (polarisations, frequencies)."""
        gain_db, turn_deg, skew_ps = np.array([self.gain_db, self.quadrature_deg, self.skew_ps])[..., None]
        rho = 10 ** (gain_db / 20) * np.exp(1j * np.clip(np.radians(turn_deg) - 2e-12 * np.pi * f_hz * skew_ps, -2, 2))
        return np.asarray((1 - rho) / (1 + rho), np.complex64)

    def image_share(self, baud_hz: float) -> float:
        """The image's power over the signal's."""
        return float(np.mean(abs(self.image(np.linspace(-0.5, 0.5, 33) * baud_hz)) ** 2))

    def launched(self, waveform: Array, baud_hz: float) -> Array:
        """One period (polarisations, samples) at two samples per symbol, with its image: A(f) + k(f) conj A(-f)."""
        f_hz = fft_bins(waveform.shape[1]) * (2 * baud_hz / waveform.shape[1])
        return np.asarray(waveform + fourier.ifft(self.image(f_hz) * fourier.fft(waveform.conj()), overwrite_x=True))

    def as_launched(self, field: Array, waveform: Array, baud_hz: float) -> tuple[Array, Array]:
        """A field at unit gain along `waveform`, and that with its image, scaled so that the launch has unit power."""
        launched = self.launched(waveform, baud_hz)
        along, size = np.mean(launched * waveform.conj()).real, np.sqrt(np.mean(abs(launched) ** 2))
        return field * np.float32(along / size), launched / np.float32(size)
