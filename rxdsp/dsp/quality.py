"""What an ordinary receiver would show of an aligned capture: its constellation, SNR and spectrum."""

import numpy as np
from scipy import fft

from rxdsp.link import Array, phasor
from rxdsp.modulation import fft_bins, rrc_response

SYMBOLS = 1 << 14
EDGE_SYMBOLS = 128
BANDS = 64
SPECTRUM_POINTS = 256


def matched_spectrum(field: Array, roll_off: float, delay_symbols: float = 0.0) -> Array:
    """The FFT of the symbols after the matched filter. The last row's symbols come `delay_symbols` late."""
    count = field.shape[1] // 2
    f_baud = fft_bins(2 * count) / count
    spectrum = fft.fft(field) * (rrc_response(f_baud, roll_off) / 2)
    if fraction := delay_symbols - round(delay_symbols):
        spectrum[-1] *= phasor(2 * np.pi * fraction * f_baud)
    return np.asarray(spectrum[:, :count] + spectrum[:, count:])


def constellation(
    field: Array, waveform: Array, start: int, roll_off: float, delay_symbols: float
) -> tuple[Array, Array]:
    """Received symbols from mid-capture, and the SNR of each polarisation in dB.

    A zero-forcing 2x2 equaliser, fitted in BANDS bands, removes the response that the estimator's path keeps.
    """
    count = min(SYMBOLS, field.shape[1] // (4 * BANDS) * (2 * BANDS) - 2 * BANDS)
    first = field.shape[1] // 2 - count
    first += (start + first) % 2
    sent = waveform.take(np.arange(2 * count) + (start + first) % waveform.shape[1], axis=1, mode="wrap")
    y, a = (matched_spectrum(x, roll_off, delay_symbols) for x in (field[:, first : first + 2 * count], sent))
    y_bands, a_bands = (x.reshape(len(x), BANDS, -1).transpose(1, 0, 2) for x in (y, a))
    a_adjoint = a_bands.conj().transpose(0, 2, 1)
    equalised = a_bands @ a_adjoint @ np.linalg.pinv(y_bands @ a_adjoint) @ y_bands
    received = fft.ifft(equalised.transpose(1, 0, 2).reshape(y.shape))[:, EDGE_SYMBOLS:-EDGE_SYMBOLS]
    symbols = fft.ifft(a)[:, EDGE_SYMBOLS:-EDGE_SYMBOLS]
    error = np.mean(abs(received - symbols) ** 2, axis=1) / (1 - len(y) * BANDS / count)
    return received, 10 * np.log10(np.mean(abs(symbols) ** 2, axis=1) / error)


def spectrum_db(field: Array, baud_hz: float) -> tuple[Array, Array]:
    """Frequencies in GHz, and the power density there against its peak."""
    blocks = field[:, : min(64, field.shape[1] // SPECTRUM_POINTS) * SPECTRUM_POINTS].reshape(-1, SPECTRUM_POINTS)
    power = fft.fftshift(np.sum(abs(fft.fft(blocks * np.hanning(SPECTRUM_POINTS).astype("f4"))) ** 2, axis=0))
    f_ghz = fft.fftshift(fft.fftfreq(SPECTRUM_POINTS, 0.5e9 / baud_hz))
    return f_ghz, 10 * np.log10(power / power.max() + 1e-9)
