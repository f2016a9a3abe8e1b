"""The sent pattern as a waveform at two samples per symbol."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from rxdsp.dsp import fourier
from rxdsp.dsp.frontend.fibre_response import fibre_response
from rxdsp.link import Array, phasor
from rxdsp.modulation import fft_bins, pulse


@dataclass(frozen=True)
class Launch:
    """How the rows of the pattern file became light: one entry of `conjugate` a polarisation."""

    conjugate: tuple[bool, ...]
    delay_symbols: float = 0.0


def _unit_power(rows: Array) -> Array:
    """Each row of (rows, points) at a mean power of 1, as complex64."""
    return np.asarray(rows * (1 / np.sqrt(np.mean(abs(rows) ** 2, axis=1, keepdims=True))), np.complex64)


@lru_cache(1)
def _f_hz(count: int, baud_hz: float) -> Array:
    return np.asarray(fft_bins(2 * count) * (baud_hz / count))


@lru_cache(2)
def _fibre(count: int, baud_hz: float, beta2: float, beta3: float) -> Array:
    """exp(j dispersion phase) at the 2 `count` bins of a period. Kept, since every reading of a reference meets it."""
    response = fibre_response(_f_hz(count, baud_hz), beta2, beta3)
    response.flags.writeable = False
    return response


class Reference:
    """One period of the symbols, of shape (1 or 2, count), scaled to unit power on each row.

    `samples`, at two per symbol, take the place of the shaped symbols where those do not describe what was sent.
    """

    def __init__(
        self, symbols: Array, baud_hz: float, roll_off: float, repeats: bool = True, samples: Array | None = None
    ) -> None:
        self.symbols, self.samples = _unit_power(symbols), None if samples is None else _unit_power(samples)
        self.baud_hz, self.roll_off, self.repeats = baud_hz, roll_off, repeats
        self.rows, self.count = self.symbols.shape
        self.points = 2 * self.count
        self.row_spectrum = lru_cache(2)(self._row_spectrum)
        self.waveform = lru_cache(2)(self._waveform)
        self.dispersed = lru_cache(4)(self._dispersed)
        self.power_spectrum = lru_cache(2)(self._power_spectrum)

    def _row_spectrum(self, row: int, conjugate: bool) -> Array:
        """The FFT (points,) of one row's waveform. A pattern of one row gives that row for either polarisation."""
        values = (self.symbols if self.samples is None else self.samples)[min(row, self.rows - 1)]
        values = values.conj() if conjugate else values
        spectrum = fourier.fft(values)
        return (
            np.tile(spectrum, 2) * pulse(self.count, self.points, self.roll_off) if self.samples is None else spectrum
        )

    def spectrum(self, launch: Launch) -> Array:
        """The FFT of the launched waveform, of shape (polarisations, points)."""
        spectrum = np.array([self.row_spectrum(row, conjugate) for row, conjugate in enumerate(launch.conjugate)])
        if launch.delay_symbols:
            spectrum[-1] *= phasor(-2 * np.pi * fft_bins(self.points) * (launch.delay_symbols / self.count))
        return spectrum

    def fibre(self, beta2: float, beta3: float) -> Array:
        """The response (points,) of a fibre of `beta2` ps^2 and `beta3` ps^3, at this pattern's frequencies."""
        return _fibre(self.count, self.baud_hz, beta2, beta3)

    def _waveform(self, launch: Launch) -> Array:
        """One period of the launched field, (polarisations, points), at unit power on each."""
        if self.samples is not None and launch == Launch((False,) * self.rows):
            return self.samples
        return np.asarray(fourier.ifft(self.spectrum(launch), overwrite_x=True))

    def _dispersed(self, row: int, conjugate: bool, beta2: float, beta3: float) -> Array:
        """One row's waveform (points,) behind `beta2` ps^2 and `beta3` ps^3."""
        return np.asarray(fourier.ifft(self.row_spectrum(row, conjugate) * self.fibre(beta2, beta3), overwrite_x=True))

    def _power_spectrum(self, conjugate: bool, beta2: float, beta3: float) -> Array:
        """The real FFT (count + 1,) of the first row's power behind that dispersion."""
        return np.asarray(fft.rfft(abs(self.dispersed(0, conjugate, beta2, beta3)) ** 2))
