"""From scope channels to complex fields at two samples per symbol, with the front end's faults corrected."""

import math
from functools import lru_cache

import numpy as np
from scipy import fft

from rxdsp.dsp.frontend.lanes import Pair
from rxdsp.dsp.frontend.samples import Levels
from rxdsp.dsp.overlap_save import Spectra, flattened, ramps
from rxdsp.dsp.vector import layout
from rxdsp.dsp.vector.choice import vector_kernels
from rxdsp.dsp.vector.layout import LANES
from rxdsp.dsp.vector.plan import LARGEST_PRIME, RADICES, radices
from rxdsp.jit import kernel
from rxdsp.link import Array
from rxdsp.outgoing import empty_field

GUARD = 64
TAPER = 0.02
KERNEL_TYPES = (np.int8, np.int16, np.float32)


def _fft_cost(points: int) -> float:
    """Roughly the work per sample: its stages, and far more for a prime factor that has no butterfly."""
    return sum(5 if radix in RADICES else 2 * min(radix, 3 * LARGEST_PRIME) for radix in radices(points))


@lru_cache(8)
def block_sizes(ratio: float) -> tuple[int, int]:
    """FFT sizes whose ratio is `ratio` (input over output rate) to 3 ppm, and that are quick to transform."""
    outputs = np.arange(1536, 8193)
    inputs = np.rint(outputs * ratio).astype(int)
    error = abs(inputs / outputs / ratio - 1)
    close = np.flatnonzero(error <= max(3e-6, error.min()))
    sizes = [(int(inputs[k]), int(outputs[k])) for k in close]
    # Short blocks lose more to their guards, and long ones leave the cache.
    return min(sizes, key=lambda n: (ratio * _fft_cost(n[0]) + _fft_cost(n[1]) + 30) * (1 + 128 / n[1] + n[1] / 2e4))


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
    source, target, lanes = Spectra(points_in), Spectra(points_out), layout.empty((LANES, points_in), np.complex64)
    pairs_of_bins, places = source.places[np.c_[bins, -bins] % points_in], target.places[bins % points_out]
    groups, hop_out = layout.filled(np.arange(count)), points_out - 2 * GUARD
    field, stream, in_stream = empty_field(len(pairs), count * hop_out), flattened(lanes), np.arange(LANES) * points_in
    for blocks, ramp in zip(groups, ramps(late[groups], bins[0], points_in), strict=True):
        for row, pair, shifts, both in zip(field, channels, whole + lead, filters, strict=True):
            _load_lanes(samples, pair, shifts, starts[blocks], mean, scale, lanes.view(np.float32))
            source.read(stream, in_stream)
            vector_kernels().mix_image(source.batch, pairs_of_bins, both, ramp, places, target.batch)
            target.write(row, blocks * hop_out, GUARD)
    return field, (lead + GUARD * ratio) / rate_hz


def _filters(pairs: tuple[Pair, ...], delays: Array, bins: Array, points_in: int) -> Array:
    """(a, b) of each pair in E(f) = a Z(f) + b conj Z(-f), as (pairs, bins, 2), where Z is the spectrum of I + jQ.

    E = I + j (sign Q + I sin(quadrature)) / cos(quadrature), which is Gram-Schmidt orthogonalisation (Fatadin, Savory
    and Ives, IEEE Photon. Technol. Lett. 20, 2008). Each lane is advanced by its entry of `delays` (pairs, 2), in
    samples.
    """
    edge = np.minimum(np.minimum(bins - bins[0], bins[-1] - bins), points_in / 2 - 1 - abs(bins))
    taper = np.sin(np.pi / 2 * np.clip(edge / (TAPER * len(bins) / 2), 0, 1)) ** 2 * len(bins) / points_in
    filters = np.empty((len(pairs), len(bins), 2), np.complex64)
    for out, pair, delay in zip(filters, pairs, delays, strict=True):
        in_phase, quadrature = taper * np.exp(2j * np.pi * np.outer(delay, bins / points_in)) / 2
        in_phase *= 1 + 1j * math.tan(pair.quadrature_rad)
        quadrature *= pair.sign / math.cos(pair.quadrature_rad)
        out[:] = np.c_[in_phase + quadrature, in_phase - quadrature]
    return filters


@kernel
def _load_lanes(
    samples: Array, channels: Array, shifts: Array, starts: Array, mean: Array, scale: Array, out: Array
) -> None:
    """Fill `out` (blocks, 2 points) with I, Q, I, Q, each as (sample - mean) * scale of its channel.

    `channels` and `shifts` are those of I and Q. A lane of a block is read from its start plus its shift.
    """
    i, q = channels
    mean_i, mean_q, scale_i, scale_q = mean[i], mean[q], scale[i], scale[q]
    for block in range(len(starts)):
        real, imag, row = samples[i, starts[block] + shifts[0] :], samples[q, starts[block] + shifts[1] :], out[block]
        for k in range(len(row) // 2):
            row[2 * k] = (np.float32(real[k]) - mean_i) * scale_i
            row[2 * k + 1] = (np.float32(imag[k]) - mean_q) * scale_q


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
