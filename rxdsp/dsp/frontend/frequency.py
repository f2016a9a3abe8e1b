"""The carrier's frequency offset: finding it against the pattern, and removing it."""

import numpy as np
from scipy import fft

from rxdsp.dsp import fourier
from rxdsp.dsp.frontend.lanes import peak_position
from rxdsp.dsp.overlap_save import fill_ramp
from rxdsp.jit import kernel
from rxdsp.link import Array
from rxdsp.modulation import fft_bins
from rxdsp.outgoing import empty_field

RAMP_POINTS = 2048


def find_offset(lanes: Array, sent: Array, band: float) -> float:
    """The offset in cycles per sample: the line in the spectrum of lane * conj(sent). It holds for any format.

    Only frequencies of `sent` below `band` cycles per sample are used, which forgives errors of delay and dispersion.
    `lanes` are real, (channels, points), and `sent` is complex, (points,).
    """
    points = len(sent)
    narrow = fourier.ifft(fourier.fft(sent) * (abs(fft_bins(points)) < band * points))
    spectra = fourier.fft(lanes * narrow.conj(), overwrite_x=True)
    top = int(np.argmax(np.sum(spectra.real**2 + spectra.imag**2, axis=0)))
    near = fourier.ifft(spectra.take(top + fft_bins(16), axis=1, mode="wrap"))
    fine = peak_position(np.sum(abs(fft.fft(near, 256)) ** 2, axis=0)) / 16
    return float((top + fine) / points + 0.5) % 1 - 0.5


def shift(field: Array, cycles_per_sample: float) -> Array:
    """field[:, n] exp(-j 2 pi f n), as complex64 (rows, samples)."""
    out = empty_field(*field.shape)
    _shift(field, -2 * np.pi * cycles_per_sample, out)
    return out


@kernel
def _shift(field: Array, step_rad: float, out: Array) -> None:
    """out[:, n] = field[:, n] exp(j step n). The ramp starts afresh in each piece, so rounding does not add up."""
    ramp = np.empty(RAMP_POINTS, np.complex64)
    for start in range(0, field.shape[1], RAMP_POINTS):
        fill_ramp(ramp, step_rad * start, step_rad)
        for row in range(len(field)):
            source, target = field[row, start : start + RAMP_POINTS], out[row, start : start + RAMP_POINTS]
            for k in range(len(source)):
                target[k] = source[k] * ramp[k]
