"""The time and frequency grids on which the nonlinearity is computed."""

import math

import numpy as np
from scipy import fft

from rxdsp.link import Array, dispersion_phase_rad, phasor
from rxdsp.modulation import fft_bins

BANDS = 64
MAX_BAND = 0.98
MAX_DIRECT_POINTS = 1 << 14
BOX = 32


def oversampling(roll_off: float, band: float) -> float:
    """Points per symbol that keep the aliases of the cubic term, 1.5 bandwidths wide, out of +-`band`."""
    return max(1.5 * (1 + roll_off) + band, 2)


class Grid:
    """For waveforms that repeat after `symbols` symbols, of which +-`band` symbol rates are kept.

    Fields are (chunks, polarisations, points), on enough points that the cubic term does not alias into the kept
    band. A long FFT is done as two short ones that stay in cache (Bailey, 1990), which leaves its bins permuted.
    Spectra are Fourier coefficients. A *banded* spectrum is (BANDS, polarisations, chunks * width).
    """

    def __init__(self, symbols: int, baud_hz: float, roll_off: float, band: float = MAX_BAND) -> None:
        self.symbols, self.baud_hz, self.roll_off = symbols, baud_hz, roll_off
        self.width = int(band * symbols / (BANDS // 2))
        self.band = self.width * (BANDS // 2) / symbols
        self.points = BOX * fft.next_fast_len(math.ceil(oversampling(roll_off, band) * symbols / BOX), real=True)
        self.rows = 1 if self.points <= MAX_DIRECT_POINTS else BOX
        self.bins = fft_bins(self.points).reshape(-1, self.rows).T.ravel()
        self.band_bins = (np.arange(BANDS * self.width) - BANDS * self.width // 2).reshape(BANDS, -1)
        self._band_places = self._places(self.band_bins)
        turns = np.outer(np.arange(self.rows), np.arange(self.points // self.rows)) / self.points
        self._twiddle, self._untwiddle = phasor(-2 * np.pi * turns), phasor(2 * np.pi * turns)

    @property
    def reach_hz(self) -> float:
        """W + B/2: the furthest that a kept frequency lies from one of the signal's."""
        return (self.band + (1 + self.roll_off) / 2) * self.baud_hz

    @property
    def band_centres(self) -> Array:
        """In symbol rates."""
        return np.asarray(self.band_bins.mean(axis=1) / self.symbols)

    @property
    def band_edges(self) -> Array:
        """In symbol rates."""
        return np.linspace(-self.band, self.band, BANDS + 1)

    @property
    def f_hz(self) -> Array:
        """The frequency at each place of a spectrum on this grid."""
        return np.asarray(self.bins * (self.baud_hz / self.symbols))

    def _places(self, bins: Array) -> Array:
        """Where signed frequency bins lie in a spectrum on this grid."""
        wrapped = bins % self.points
        return np.asarray(wrapped % self.rows * (self.points // self.rows) + wrapped // self.rows)

    def dispersion(self, beta2: float, beta3: float) -> Array:
        """The response D, (points), of an accumulated `beta2` in ps^2 and `beta3` in ps^3."""
        return phasor(dispersion_phase_rad(self.f_hz, beta2, beta3))

    def to_time(self, spectrum: Array) -> Array:
        """The field of these Fourier coefficients, in the same shape. Overwrites its argument."""
        if self.rows == 1:
            return np.asarray(fft.ifft(spectrum, norm="forward", overwrite_x=True))
        table = fft.ifft(spectrum.reshape(-1, *self._twiddle.shape), norm="forward", overwrite_x=True)
        table *= self._untwiddle
        return np.asarray(fft.ifft(table, axis=1, norm="forward", overwrite_x=True)).reshape(spectrum.shape)

    def to_spectrum(self, field: Array) -> Array:
        """`points` times the Fourier coefficients. Overwrites its argument."""
        if self.rows == 1:
            return np.asarray(fft.fft(field, overwrite_x=True))
        table = fft.fft(field.reshape(-1, *self._twiddle.shape), axis=1, overwrite_x=True)
        table *= self._twiddle
        return np.asarray(fft.fft(table, overwrite_x=True)).reshape(field.shape)

    def widen(self, spectrum: Array) -> Array:
        """From a spectrum at two samples per symbol, in FFT order, to this grid."""
        wide = np.zeros((*spectrum.shape[:-1], self.points), np.complex64)
        wide[..., self._places(fft_bins(2 * self.symbols))] = spectrum
        return wide

    def narrow(self, wide: Array) -> Array:
        """The inverse of `widen`: what lies beyond two samples per symbol is dropped."""
        return wide.take(self._places(fft_bins(2 * self.symbols)), axis=-1)

    def banded(self, spectrum: Array, wide: bool = False) -> Array:
        """The kept bins, less the carrier's, where a transmitter's leak would sit."""
        kept = spectrum.take(self._band_places if wide else self.band_bins, axis=-1, mode="wrap")
        kept[:, :, BANDS // 2, 0] = 0
        return np.asarray(kept.transpose(2, 1, 0, 3).reshape(BANDS, spectrum.shape[1], -1), np.complex64, order="C")

    def unbanded(self, banded: Array) -> Array:
        """Back to a spectrum at two samples per symbol."""
        kept = banded.reshape(BANDS, banded.shape[1], -1, self.width).transpose(2, 1, 0, 3)
        spectrum = np.zeros((*kept.shape[:2], 2 * self.symbols), np.complex64)
        spectrum[..., self.band_bins] = kept
        return spectrum
