"""From the waveform in an AWG, at any sample rate, to the symbols in it."""

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from rxdsp.link import Array
from rxdsp.modulation import fft_bins, rrc_response

# Plain pulses put the same symbols in both skirts of the spectrum. Subcarriers and pre-dispersion do not.
MIN_SKIRT_COHERENCE = 0.9
MIN_CLOCK_SIGMAS = 4.5
# Of the power, beyond the pulses' band. Clipping or few bits spill more, and symbols do not describe that.
MAX_SPILT = 3e-4


def _level(spectrum: Array) -> Array:
    """The smoothed power (bins,) of spectra (rows, bins) against its top, in FFT order."""
    level = uniform_filter1d(np.mean(abs(spectrum) ** 2, axis=0), max(spectrum.shape[1] // 200, 16), mode="wrap")
    return np.asarray(level / np.percentile(level, 98))


def is_oversampled(rows: Array) -> bool:
    """Whether `rows` (rows, points) leave the edge of their band empty, as a waveform does and symbols do not."""
    return bool(_level(fft.fft(rows))[rows.shape[1] // 2] < 0.05)


def find_symbol_count(waveform: Array, roll_off: float) -> int | None:
    """The symbols in one period: the shift, in bins, at which one skirt of the spectrum repeats the other."""
    spectrum, bins = fft.fft(waveform), fft_bins(waveform.shape[1])
    edge = abs(bins[_level(spectrum) > 0.01]).max()
    skirt = (abs(bins) > 0.9 * edge * (1 - roll_off) / (1 + roll_off)) & (abs(bins) <= edge)
    phases = fft.fftshift(np.exp(1j * np.angle(spectrum)) * skirt, axes=1)
    shared = abs(np.sum(fft.ifft(abs(fft.fft(phases, 2 * len(bins))) ** 2), axis=0))[edge : len(bins)]
    if not shared.size or shared.max() < MIN_CLOCK_SIGMAS * np.sqrt(len(waveform) * skirt.sum() / 2):
        return None
    return int(edge + shared.argmax())


def whole_symbols(waveform: Array, samples_per_symbol: float) -> tuple[Array, int]:
    """For a waveform that was sent once: cut to the length nearest a whole number of symbols, and that number."""
    lengths = waveform.shape[1] - np.arange(min(2000, waveform.shape[1] // 10))
    length = int(lengths[np.argmin(abs(lengths / samples_per_symbol - np.rint(lengths / samples_per_symbol)).round(4))])
    return waveform[:, :length], round(length / samples_per_symbol)


def symbols_from_waveform(waveform: Array, count: int, roll_off: float) -> tuple[Array, Array | None]:
    """The symbols (rows, count) in one period of `waveform` (rows, points), with any smooth pre-emphasis taken out.

    The symbol clock's phase is that of the tone at the symbol rate in |x|^2 (Oerder and Meyr, 1988). Where symbols
    cannot describe the waveform, it comes too, at two samples per symbol.
    """
    bins = fft_bins(2 * count)
    pulse = rrc_response(bins / count, roll_off) * (abs(bins) < waveform.shape[1] / 2)
    whole = fft.fft(waveform).take(bins % waveform.shape[1], axis=1) * (abs(bins) < waveform.shape[1] / 2)
    has_spilt = np.sum(abs(whole[:, pulse == 0]) ** 2) > MAX_SPILT * np.sum(abs(whole) ** 2)
    plainer = 1 / _emphasis(whole * pulse, bins / count, pulse)
    spectrum = whole * pulse * plainer
    shared = spectrum[:, :count] * spectrum[:, count:].conj()
    on_time = np.exp(-1j * np.angle(shared.sum()) * bins / count) if roll_off > 0 else 1.0
    spectrum *= on_time
    symbols = np.asarray(fft.ifft(spectrum[:, :count] + spectrum[:, count:]), np.complex64)
    if abs(shared.sum(axis=1)).sum() < MIN_SKIRT_COHERENCE * abs(shared).sum():
        return symbols, np.asarray(fft.ifft(whole if has_spilt else whole * (pulse > 0)), np.complex64)
    return symbols, np.asarray(fft.ifft(whole * plainer * on_time), np.complex64) if has_spilt else None


def _emphasis(spectrum: Array, f_baud: Array, pulse: Array) -> Array:
    """A smooth fit to the amplitude of a matched-filtered spectrum over that of white symbols."""
    used = pulse > 0.7
    level = np.log(np.mean(abs(spectrum[:, used]) ** 2, axis=0) / pulse[used] ** 4 + 1e-30) / 2
    fit = np.polynomial.Polynomial.fit(f_baud[used] ** 2, level, 2)(np.minimum(f_baud**2, 0.36))
    # White symbols give this fit a scatter of a few / sqrt(count), which is not emphasis.
    return np.asarray(np.exp(fit) if np.ptp(fit[used]) > 6 / np.sqrt(used.sum()) else np.ones(len(fit)))
