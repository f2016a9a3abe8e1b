"""What an ordinary receiver would show of an aligned capture: its constellation, SNR and spectrum."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from rxdsp.dsp import fourier
from rxdsp.dsp.recovery.iq_faults import IqFaults
from rxdsp.dsp.reference.pattern import Reference
from rxdsp.link import Array, phasor
from rxdsp.modulation import fft_bins, mirrored, rrc_response

SYMBOLS = 1 << 14
EDGE_SYMBOLS = 128
BANDS, IMAGE_LINES = 64, 256
SPECTRUM_POINTS = 256


@dataclass(frozen=True)
class Constellation:
    """Equalised `symbols` (polarisations, count), their SNR (polarisations,), and the faults taken out of them."""

    symbols: Array
    snr_db: Array
    transmitter: IqFaults


def matched_spectrum(field: Array, roll_off: float, delay_symbols: float = 0.0) -> Array:
    """The FFT (rows, count) of the symbols in `field` (rows, 2 count), after the matched filter.

    The last row's symbols come `delay_symbols` late.
    """
    count = field.shape[1] // 2
    f_baud = fft_bins(2 * count) / count
    spectrum = fourier.fft(field) * (rrc_response(f_baud, roll_off) / 2)
    if fraction := delay_symbols - round(delay_symbols):
        spectrum[-1] *= phasor(2 * np.pi * fraction * f_baud)
    return np.asarray(spectrum[:, :count] + spectrum[:, count:])


def fit_bands(got: Array, known: Array, bands: int) -> tuple[Array, Array]:
    """The least-squares matrix (bands, got, known) in each band, and the spectra that it explains.

    `known` starts with what was sent. A ridge keeps its further rows out where they only repeat that. Both are spectra
    (rows, bins).
    """
    y, a = (x.reshape(len(x), bands, -1).transpose(1, 0, 2).astype(complex) for x in (got, known))
    a_adjoint = a.conj().transpose(0, 2, 1)
    gram = a @ a_adjoint
    ridge = np.diag(np.where(np.arange(len(known)) < len(got), 1e-9, 1e-4))
    ridge = ridge * np.trace(gram, axis1=1, axis2=2).real[:, None, None]
    matrix = y @ a_adjoint @ np.linalg.inv(gram + ridge + 1e-30 * np.eye(len(known)))
    return matrix, (matrix @ a).transpose(1, 0, 2).reshape(got.shape)


def _middle(points: int, start: int, symbols: int) -> Array:
    """The samples of a stretch from mid-capture, which begins on a symbol of the pattern."""
    count = min(symbols, points // (4 * BANDS) * (2 * BANDS) - 2 * BANDS)
    first = points // 2 - count
    return np.arange(2 * count) + first + (start + first) % 2


def middle_stretch(field: Array, waveform: Array, start: int, symbols: int = SYMBOLS) -> tuple[Array, Array, Array]:
    """Up to `symbols` of the field from mid-capture, what was sent then, and the places of that in the waveform.

    Both are (polarisations, samples), and the field begins at the periodic waveform's sample `start`.
    """
    samples = _middle(field.shape[1], start, symbols)
    places = (samples + start) % waveform.shape[1]
    return field[:, samples[0] : samples[-1] + 1], waveform.take(places, axis=1), places


def constellation(
    field: Array, sent: Array, reference: Reference, delay_symbols: float, traffic: Array | None = None
) -> Constellation:
    """The received symbols, and the SNR of each polarisation over the symbols that `traffic` marks.

    A zero-forcing 2x2 equaliser, fitted in BANDS bands, removes the response that the estimator's path keeps. The
    mirror image and the carrier that a transmitter's IQ faults add are measured too, and taken out.
    """
    y, a = (matched_spectrum(x, reference.roll_off, delay_symbols) for x in (field, sent))
    rows, count = y.shape
    y[:, 0] = a[:, 0] = 0
    banded = y.reshape(rows, BANDS, -1).transpose(1, 0, 2)
    equalised = (np.linalg.pinv(fit_bands(y, a, BANDS)[0]) @ banded).transpose(1, 0, 2).reshape(y.shape)
    # A short pattern has few spectral lines, and many bands would explain away its distortion.
    bands = int(np.clip(1 << (reference.count // IMAGE_LINES).bit_length() >> 1, 4, BANDS))
    matrix, explained = fit_bands(equalised, np.concatenate([a, mirrored(a)]), bands)
    used = np.ones(count, bool) if traffic is None else traffic.copy()
    used[:EDGE_SYMBOLS] = used[-EDGE_SYMBOLS:] = False
    symbols, errors = fourier.ifft(a)[:, used], fourier.ifft(equalised - explained)[:, used]
    noise = np.mean(abs(errors) ** 2, axis=1) / (1 - rows * (BANDS + bands) / count) + 1e-30
    f_baud = fft.fftshift(fft.fftfreq(bands) + 0.5 / bands)
    image = fft.fftshift(np.einsum("bii->ib", matrix[..., rows:]), axes=1)
    flat = abs(f_baud) < max(0.48 - reference.roll_off / 2, 0.2)
    faults = IqFaults.fitted(image[:, flat], f_baud[flat] * reference.baud_hz)
    return Constellation(symbols + errors, 10 * np.log10(np.mean(abs(symbols) ** 2, axis=1) / noise), faults)


def spectrum_db(field: Array, baud_hz: float) -> tuple[Array, Array]:
    """Frequencies in GHz, and the power density there in dB against its peak, both (SPECTRUM_POINTS,).

    The mean periodogram of Hann-windowed blocks from the start of `field` (polarisations, samples).
    """
    blocks = field[:, : min(64, field.shape[1] // SPECTRUM_POINTS) * SPECTRUM_POINTS].reshape(-1, SPECTRUM_POINTS)
    power = fft.fftshift(np.sum(abs(fourier.fft(blocks * np.hanning(SPECTRUM_POINTS).astype("f4"))) ** 2, axis=0))
    f_ghz = fft.fftshift(fft.fftfreq(SPECTRUM_POINTS, 0.5e9 / baud_hz))
    return f_ghz, 10 * np.log10(power / power.max() + 1e-9)
