"""The sent pattern as a waveform at two samples a symbol."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from rxdsp.errors import ConfigError
from rxdsp.link import Array, dispersion_phase_rad, phasor
from rxdsp.modulation import fft_bins, pulse_spectrum, rrc_response

MIN_SYMBOLS = 500


@dataclass(frozen=True)
class Launch:
    """How the rows of the pattern file became light: one entry of `conjugate` a polarisation."""

    conjugate: tuple[bool, ...]
    delay_symbols: float = 0.0


class Reference:
    """One period of the symbols, of shape (1 or 2, count), scaled to unit power on each row."""

    def __init__(self, symbols: Array, baud_hz: float, roll_off: float) -> None:
        self.symbols = np.asarray(symbols / np.sqrt(np.mean(abs(symbols) ** 2, axis=1, keepdims=True)), np.complex64)
        self.baud_hz, self.roll_off = baud_hz, roll_off
        self.rows, self.count = self.symbols.shape
        self.points = 2 * self.count
        self.waveform = lru_cache(2)(self._waveform)
        self.dispersed = lru_cache(4)(self._dispersed)

    def row_spectrum(self, row: int, conjugate: bool) -> Array:
        symbols = self.symbols[min(row, self.rows - 1)]
        return pulse_spectrum(symbols.conj() if conjugate else symbols, self.roll_off, self.points)

    def spectrum(self, launch: Launch) -> Array:
        """The FFT of the launched waveform, of shape (polarisations, points)."""
        spectrum = np.array([self.row_spectrum(row, conjugate) for row, conjugate in enumerate(launch.conjugate)])
        if launch.delay_symbols:
            spectrum[-1] *= phasor(-2 * np.pi * fft_bins(self.points) * (launch.delay_symbols / self.count))
        return spectrum

    def fibre(self, beta2: float, beta3: float) -> Array:
        """The response of a fibre at this pattern's frequencies."""
        return phasor(dispersion_phase_rad(fft_bins(self.points) * (self.baud_hz / self.count), beta2, beta3))

    def _waveform(self, launch: Launch) -> Array:
        return np.asarray(fft.ifft(self.spectrum(launch), overwrite_x=True))

    def _dispersed(self, row: int, conjugate: bool, beta2: float, beta3: float) -> Array:
        return np.asarray(fft.ifft(self.row_spectrum(row, conjugate) * self.fibre(beta2, beta3), overwrite_x=True))


def checked_symbols(symbols: Array) -> Array:
    """The pattern as it can be used: a row that is empty, or a copy of the other, is left out."""
    symbols = symbols[np.any(symbols != 0, axis=1)]
    if symbols.size == 0 or not np.isfinite(symbols).all():
        raise ConfigError("signal.reference holds only zeros, or NaN. Give the file of the symbols that were sent.")
    if symbols.shape[1] < MIN_SYMBOLS:
        raise ConfigError(f"signal.reference has {symbols.shape[1]} symbols. Send a pattern of at least {MIN_SYMBOLS}.")
    return symbols[:1] if len(symbols) == 2 and _is_delayed_copy(symbols) else symbols


def _is_delayed_copy(symbols: Array) -> bool:
    """The receiver then measures the delay, which tells it apart from the mirror solution with X and Y exchanged."""
    x, y = fft.fft(symbols / np.linalg.norm(symbols, axis=1, keepdims=True))
    return bool(abs(fft.ifft(y * x.conj())).max() > 0.9)


def symbols_from_waveform(waveform: Array, rate_hz: float, baud_hz: float, roll_off: float) -> Array:
    """The symbols in one period of an AWG's waveform, with any smooth pre-emphasis taken out.

    The symbol clock's phase is that of the tone at the symbol rate in |x|^2 (Oerder and Meyr, 1988).
    """
    exact = waveform.shape[1] * baud_hz / rate_hz
    count = round(exact)
    if abs(exact - count) > 0.01 or rate_hz < baud_hz:
        raise ConfigError(
            f"signal.reference holds {exact:.2f} symbols at these rates, not a whole period. "
            "Check signal.reference_rate_gsps and signal.baud_gbd."
        )
    bins = fft_bins(2 * count)
    pulse = rrc_response(bins / count, roll_off) * (abs(bins) < waveform.shape[1] / 2)
    spectrum = fft.fft(waveform).take(bins % waveform.shape[1], axis=1) * pulse
    spectrum /= _emphasis(spectrum, bins / count, pulse)
    tone = np.sum(spectrum[:, :count] * spectrum[:, count:].conj())
    if roll_off > 0:
        spectrum *= np.exp(-1j * np.angle(tone) * bins / count)
    return np.asarray(fft.ifft(spectrum[:, :count] + spectrum[:, count:]), np.complex64)


def _emphasis(spectrum: Array, f_baud: Array, pulse: Array) -> Array:
    """A smooth fit to the amplitude of a matched-filtered spectrum over that of white symbols."""
    used = pulse > 0.7
    level = np.log(np.mean(abs(spectrum[:, used]) ** 2, axis=0) / pulse[used] ** 4 + 1e-30) / 2
    fit = np.polynomial.Polynomial.fit(f_baud[used] ** 2, level, 2)(np.minimum(f_baud**2, 0.36))
    # White symbols give this fit a scatter of a few / sqrt(count), which is not emphasis.
    return np.asarray(np.exp(fit) if np.ptp(fit[used]) > 6 / np.sqrt(used.sum()) else np.ones(len(fit)))
