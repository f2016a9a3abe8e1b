"""Measuring the channel from the pattern to the capture, in short blocks spread over it.

The estimate goes from reference to capture, so noise does not shrink it as it does an MMSE equaliser.
"""

from dataclasses import dataclass

import numpy as np

from rxdsp.dsp import fourier
from rxdsp.dsp.frontend.lanes import peak_position
from rxdsp.dsp.overlap_save import gather_blocks
from rxdsp.errors import MismatchError
from rxdsp.jit import kernel
from rxdsp.link import Array

POINTS = 1024
BANDS = 32
BINS = POINTS // (2 * BANDS)
BAND_CENTRES = (np.arange(BANDS) * BINS + (BINS - 1) / 2 - POINTS // 4) / POINTS
FIRST_REACH = 1 << 18
CLOCK_BLOCKS = 24


@dataclass(frozen=True)
class Clock:
    """Stream sample n holds the pattern's sample n + offset + drift n: everywhere, if the clock `is_even`."""

    offset: float
    drift: float
    is_even: bool = True

    def lead(self, sample: Array | float) -> Array:
        """By how many samples the pattern's count is ahead of the stream's, at these stream samples."""
        return np.asarray(self.offset + self.drift * sample)


def _spectra(field: Array, waveform: Array, starts: Array, clock: Clock) -> tuple[Array, Array, Array]:
    """Spectra (blocks, polarisations, POINTS) of the field and of the pattern at the nearest sample.

    The fraction of a sample that is left over, (blocks,), comes third.
    """
    lead = clock.lead(starts + POINTS / 2)
    whole = np.rint(lead).astype(np.int64)
    received, sent = gather_blocks(field, starts, POINTS), gather_blocks(waveform, starts + whole, POINTS)
    return fourier.fft(received, overwrite_x=True), fourier.fft(sent, overwrite_x=True), lead - whole


def spread_starts(first: int, last: int, count: int) -> Array:
    """The starts of up to `count` blocks, spread evenly from sample `first` to `last` without overlap."""
    return np.linspace(first, last - POINTS, min(count, (last - first) // POINTS)).astype(np.int64)


def find_clock(field: Array, waveform: Array, anchor: float, position: float) -> Clock:
    """Follow the pattern outward from stream sample `anchor`, which holds its sample `position`.

    `field` and one period of `waveform` are (polarisations, samples). A line is fitted to the delays of blocks, over a
    reach that grows until it spans the stream.
    """
    clock, reach = Clock(position - anchor, 0.0), FIRST_REACH
    while True:
        first, last = max(0, int(anchor) - reach), min(field.shape[1], int(anchor) + reach)
        starts = spread_starts(first, last, CLOCK_BLOCKS)
        error = _lead_errors(field, waveform, starts, clock)
        offset, drift = _robust_line(starts + POINTS / 2, error)
        left = abs(error - offset - drift * (starts + POINTS / 2))
        if np.median(left) > 16:
            raise MismatchError(
                "The pattern was found mid-capture, but is lost elsewhere. Check signal.baud_gbd and the sample "
                "rate to six digits, and that signal.reference is exactly one period of what was sent."
            )
        clock, reach = Clock(clock.offset + offset, clock.drift + drift, bool(left.max() < 0.6)), 16 * reach
        if last - first == field.shape[1]:
            return clock


def _lead_errors(field: Array, waveform: Array, starts: Array, clock: Clock) -> Array:
    """What `clock.lead` lacks at each block, in samples, from the peak of the impulse response."""
    received, sent, fraction = _spectra(field, waveform, starts, clock)
    impulse = fourier.ifft(received[:, :, None] * sent[:, None].conj(), overwrite_x=True)
    return np.asarray(-peak_position(np.sum(impulse.real**2 + impulse.imag**2, axis=(1, 2))) - fraction)


def missing_symbols(field: Array, waveform: Array, clock: Clock) -> int:
    """By how many symbols the pattern is shorter than the capture's period: its place jumps back by that per period."""
    span = min(5 * waveform.shape[1] // 2, field.shape[1] - POINTS)
    starts = np.linspace(0, span, 2 * CLOCK_BLOCKS).astype(np.int64) + (field.shape[1] - POINTS - span) // 2
    steps = np.diff(_lead_errors(field, waveform, starts, clock))
    jumps = np.rint((np.median(steps) - steps) / 2)
    jumps = jumps[jumps != 0]
    return int(jumps[0]) if 0 < len(jumps) <= 3 and np.ptp(jumps) == 0 and abs(jumps[0]) < POINTS / 16 else 0


def _robust_line(x: Array, y: Array) -> tuple[float, float]:
    """Offset and slope of y against x from medians, so that blocks with no signal have no say."""
    half = len(x) // 2
    slope = float(np.median((y[-half:] - y[:half]) / (x[-half:] - x[:half])))
    return float(np.median(y - slope * x)), slope


def measure(field: Array, waveform: Array, starts: Array, clock: Clock) -> tuple[Array, Array]:
    """The least-squares response (blocks, BANDS, 2, 2), and the starts of the blocks that have one.

    That of one polarisation is a multiple of the identity. A preamble of tones leaves most bands with nothing to
    train on, and a fade leaves no response, so such blocks are left out.
    """
    received, sent, fraction = _spectra(field, waveform, starts, clock)
    response, support = np.zeros((len(starts), BANDS, 2, 2), np.complex64), np.empty((len(starts), BANDS), np.float32)
    _solve_bands(received, sent, response, support)
    usable = np.all(support >= 0.03 * np.median(support, axis=0), axis=1)
    usable = usable if usable.sum() >= 4 else np.ones_like(usable)
    steps = abs(np.einsum("bkij,bkij->b", response[usable, 1:], response[usable, :-1].conj()))
    lit = steps >= 0.3 * np.percentile(steps, 90)
    usable[usable] = lit if lit.sum() >= 4 else True
    return advance(response[usable], -fraction[usable]), starts[usable]


def advance(response: Array, samples: Array) -> Array:
    """Each block's response (blocks, BANDS, 2, 2), made earlier by its own number of `samples`."""
    turn = np.exp(2j * np.pi * np.outer(samples, BAND_CENTRES)).astype(np.complex64)
    return np.asarray(response * turn[:, :, None, None])


@kernel
def _solve_bands(received: Array, sent: Array, response: Array, support: Array) -> None:
    """Least squares in each band: H = (sum y a') inv(sum a a'), summed over the band's bins.

    `received` y and `sent` a are spectra (blocks, polarisations, POINTS). H goes into `response` (blocks, BANDS, 2, 2),
    and the determinant of sum a a', or its square for one polarisation, into `support` (blocks, BANDS).
    """
    last = sent.shape[1] - 1
    for block in range(len(sent)):
        for band in range(BANDS):
            first = (band * BINS - POINTS // 4) % POINTS
            xx = yy = xy = c00 = c01 = c10 = c11 = np.complex64(0)
            for k in range(first, first + BINS):
                x, y = np.conj(sent[block, 0, k]), np.conj(sent[block, last, k])
                u, v = received[block, 0, k], received[block, last, k]
                xx, yy, xy = xx + np.conj(x) * x, yy + np.conj(y) * y, xy + np.conj(x) * y
                c00, c01, c10, c11 = c00 + u * x, c01 + u * y, c10 + v * x, c11 + v * y
            out = response[block, band]
            support[block, band] = (xx * yy - np.float32(last) * xy * np.conj(xy)).real
            if last == 0:
                out[0, 0] = out[1, 1] = c00 * (1 / (xx.real + 1e-20))
                continue
            scale = 1 / (max(support[block, band], 0) + 1e-6 * (xx * yy).real + 1e-20)
            out[0, 0], out[0, 1] = (c00 * yy - c01 * np.conj(xy)) * scale, (c01 * xx - c00 * xy) * scale
            out[1, 0], out[1, 1] = (c10 * yy - c11 * np.conj(xy)) * scale, (c11 * xx - c10 * xy) * scale
