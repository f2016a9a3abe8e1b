"""From scope channels to complex fields at two samples per symbol, with the front end's faults corrected."""

import math
from functools import lru_cache

import numpy as np
from scipy import fft

from rxdsp.dsp.frontend.lanes import Pair
from rxdsp.dsp.frontend.samples import Levels
from rxdsp.dsp.overlap_save import OverlapSave, fill_ramp, filter_blocks
from rxdsp.jit import kernel
from rxdsp.link import Array

GUARD = 64
TAPER = 0.02
KERNEL_TYPES = (np.int8, np.int16, np.float32)


def _fft_cost(points: int) -> float:
    """Roughly the work per sample: the sum of the prime factors, up to where Bluestein's method takes over."""
    cost, rest = 0, points
    for prime in range(2, 100):
        while rest % prime == 0:
            cost, rest = cost + prime, rest // prime
    return min(cost + (rest > 1) * 200, 200)


@lru_cache(8)
def block_sizes(ratio: float) -> tuple[int, int]:
    """FFT sizes whose ratio is `ratio` (input over output rate) to 3 ppm, and that are quick to transform."""
    outputs = np.arange(2048, 8193)
    inputs = np.rint(outputs * ratio).astype(int)
    error = abs(inputs / outputs / ratio - 1)
    close = np.flatnonzero(error <= max(3e-6, error.min()))
    sizes = [(int(inputs[k]), int(outputs[k])) for k in close]
    return min(sizes, key=lambda n: (ratio * _fft_cost(n[0]) + _fft_cost(n[1]) + 10) * (1 + 256 / n[1]))


def resample(
    samples: Array, levels: Levels, pairs: tuple[Pair, ...], rate_hz: float, baud_hz: float, centre_hz: float
) -> tuple[Array, float]:
    """The field of each pair, (pairs, samples) at two samples per symbol, and the time of its first sample in seconds.

    `samples` are real, (channels, points). The rate changes by overlap-save with FFTs of two sizes. It keeps centre_hz
    +- baud_hz, with no matched filter: fine steps need the light outside the signal's band.
    """
    if samples.dtype not in KERNEL_TYPES:
        samples = samples.astype(np.float32)
    ratio = rate_hz / (2 * baud_hz)
    points_in, points_out = block_sizes(ratio)
    # Whole samples of a delay are taken out when reading, so that the filters stay short.
    delays = np.array([[pair.delay_s, pair.delay_s + pair.skew_s] for pair in pairs]) * rate_hz
    whole = np.rint(delays).astype(np.int64)
    lead, hop = -int(whole.min()), (points_out - 2 * GUARD) * ratio
    count = int((samples.shape[1] - points_in - np.ptp(whole) - 1) / hop) + 1
    starts = np.floor(np.arange(count) * hop + 1e-6).astype(np.int64)
    late = np.arange(count) * hop - starts + (points_out * ratio - points_in) / 2  # exact at mid-block
    bins = round(centre_hz / rate_hz * points_in) + np.arange(points_out) - points_out // 2
    filters = _filters(pairs, delays - whole, bins, points_in)
    channels = np.array([[pair.i, pair.q] for pair in pairs])
    mean, scale = levels.mean.astype(np.float32), (1 / levels.rms).astype(np.float32)
    samples = np.ascontiguousarray(samples).view()
    samples.flags.writeable = False  # one compiled kernel then serves received and loaded arrays

    def load(chunk: slice, out: Array) -> None:
        """These blocks of I + jQ, into `out` (blocks, pairs, points_in)."""
        _load_lanes(samples, channels, whole + lead, starts[chunk], mean, scale, out.view(np.float32))

    def mix(chunk: slice, spectra: Array) -> Array:
        """Their corrected spectra, (blocks, pairs, points_out)."""
        out = np.empty((len(spectra), len(pairs), points_out), np.complex64)
        _correct_spectra(spectra, filters, int(bins[0]), late[chunk], out)
        return out

    field = filter_blocks(OverlapSave(count, points_in, points_out, GUARD), len(pairs), load, mix)
    return field, (lead + GUARD * ratio) / rate_hz


def _filters(pairs: tuple[Pair, ...], delays: Array, bins: Array, points_in: int) -> Array:
    """(a, b) of each pair in E(f) = a Z(f) + b conj Z(-f), as (pairs, 2, bins), where Z is the spectrum of I + jQ.

    E = I + j (sign Q + I sin(quadrature)) / cos(quadrature), which is Gram-Schmidt orthogonalisation (Fatadin, Savory
    and Ives, IEEE Photon. Technol. Lett. 20, 2008). Each lane is advanced by its entry of `delays` (pairs, 2), in
    samples.
    """
    edge = np.minimum(np.minimum(bins - bins[0], bins[-1] - bins), points_in / 2 - 1 - abs(bins))
    taper = np.sin(np.pi / 2 * np.clip(edge / (TAPER * len(bins) / 2), 0, 1)) ** 2 * len(bins) / points_in
    filters = np.empty((len(pairs), 2, len(bins)), np.complex64)
    for out, pair, delay in zip(filters, pairs, delays, strict=True):
        in_phase, quadrature = taper * np.exp(2j * np.pi * np.outer(delay, bins / points_in)) / 2
        in_phase *= 1 + 1j * math.tan(pair.quadrature_rad)
        quadrature *= pair.sign / math.cos(pair.quadrature_rad)
        out[:] = in_phase + quadrature, in_phase - quadrature
    return filters


@kernel
def _load_lanes(
    samples: Array, channels: Array, shifts: Array, starts: Array, mean: Array, scale: Array, out: Array
) -> None:
    """Fill `out` (blocks, pairs, 2 points) with I, Q, I, Q, each as (sample - mean) * scale of its channel.

    `channels` and `shifts` are (pairs, 2), for I and Q. A lane of a block is read from its start plus its shift.
    """
    for block in range(len(starts)):
        for pair in range(len(channels)):
            i, q = channels[pair]
            real = samples[i, starts[block] + shifts[pair, 0] :]
            imag = samples[q, starts[block] + shifts[pair, 1] :]
            row, mean_i, mean_q, scale_i, scale_q = out[block, pair], mean[i], mean[q], scale[i], scale[q]
            for k in range(len(row) // 2):
                row[2 * k] = (np.float32(real[k]) - mean_i) * scale_i
                row[2 * k + 1] = (np.float32(imag[k]) - mean_q) * scale_q


@kernel
def _correct_spectra(spectra: Array, filters: Array, first_bin: int, late: Array, out: Array) -> None:
    """out(k) = (a Z(k) + b conj Z(-k)) exp(j 2 pi k late / points_in), at the signed bins k from `first_bin` on.

    `spectra` Z (blocks, pairs, points_in) and `out` (blocks, pairs, points_out) are in FFT order, and `filters` is from
    `_filters`. `late` (blocks,) is in input samples. Bins beyond the input's band are zero.
    """
    points_in, points_out = spectra.shape[2], out.shape[2]
    ramp = np.empty(points_out, np.complex64)
    low, high = max(first_bin, 1 - points_in // 2), min(first_bin + points_out, points_in // 2)
    out[:] = 0
    for block in range(len(spectra)):
        step_rad = 2 * np.pi * late[block] / points_in
        fill_ramp(ramp, step_rad * first_bin, step_rad)
        for pair in range(spectra.shape[1]):
            z, start = spectra[block, pair], low
            # In runs that wrap round neither spectrum, so that the inner loop vectorises.
            while start < high:
                source, target, k = start % points_in, start % points_out, start - first_bin
                mirror = -start % points_in
                size = min(high - start, points_in - source, points_out - target, mirror + 1)
                direct, image, row = z[source:], z[mirror + 1 - size : mirror + 1], out[block, pair, target:]
                a, b, turn = filters[pair, 0, k:], filters[pair, 1, k:], ramp[k:]
                for n in range(size):
                    row[n] = (a[n] * direct[n] + b[n] * np.conj(image[np.uint64(size - 1 - n)])) * turn[n]
                start += size


def snippet(samples: Array, levels: Levels, ratio: float, points: int) -> tuple[Array, int]:
    """Lanes (channels, about `points`) from mid-capture, and the input sample at which they start.

    They are real, of unit power, and at two samples per symbol. `ratio` is the input's rate over that.
    """
    points_in, points_out = block_sizes(ratio)
    repeats = max(1, min(round(points / points_out), samples.shape[1] // points_in))
    start = (samples.shape[1] - repeats * points_in) // 2
    part = (samples[:, start : start + repeats * points_in] - levels.mean[:, None]) / levels.rms[:, None]
    lanes = fft.irfft(fft.rfft(part.astype(np.float32), norm="forward"), repeats * points_out, norm="forward")
    return lanes, start
