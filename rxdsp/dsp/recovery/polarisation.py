"""Polarisation demultiplexing and clock recovery against a known waveform.

The equaliser has few parameters and changes slowly, so it cannot follow, and remove, the fibre's nonlinearity.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.polynomial import polynomial
from scipy import fft

from rxdsp.dsp.acquisition import training
from rxdsp.dsp.acquisition.training import BAND_CENTRES, POINTS, Clock
from rxdsp.dsp.frontend.lanes import peak_position
from rxdsp.dsp.overlap_save import jones_filtered
from rxdsp.dsp.recovery.jones import JonesModel, adjoint, exponential, fit_channel, input_axes, logarithm
from rxdsp.errors import NoLightError
from rxdsp.link import Array

GUARD = 32
HOP = POINTS - 2 * GUARD
TRAINING_BLOCKS = 160
MAX_SEGMENT, MIN_SEGMENT = 1 << 21, 1 << 15
MAX_TURN_RAD = 0.12


@dataclass(frozen=True)
class ChannelSegment:
    """The channel from stream sample `first` to `last`. `delay` and `rotation` are polynomials in `time`.

    The delay is in samples, and the rotation is a vector as in `jones.exponential`, in rad. `axes` are the
    `input_axes`.
    """

    first: int
    last: int
    channel: JonesModel
    delay: Array
    rotation: Array
    axes: Array

    def time(self, sample: Array) -> Array:
        """Stream samples on a scale from -1 at the segment's start to 1 at its end."""
        return np.asarray(2 * (sample - self.first) / (self.last - self.first) - 1)

    def unturn(self, sample: Array) -> Array:
        """The matrices (samples, 2, 2) that undo the polarisation's drift at these stream samples."""
        return exponential(-1j * polynomial.polyval(self.time(sample), self.rotation).T)


@dataclass(frozen=True)
class Aligned:
    """`field[:, 0]` is the pattern's sample `start`. The other fields are what the equaliser found.

    `curve_rad` is the dispersion that was left: the phase's coefficient of f^2, with f in cycles per sample.
    `axes` are the link's `input_axes`.
    """

    field: Array
    start: int
    clock_ppm: float
    dgd_samples: float
    pdl_tilt: float
    axes: Array
    curve_rad: float
    missing_symbols: int

    def beta2_ps2(self, baud_hz: float) -> float:
        """The dispersion that was left, from b2 w^2 / 2 = curve f^2."""
        return 2 * self.curve_rad / (4e-12 * math.pi * baud_hz) ** 2

    def dgd_ps(self, baud_hz: float) -> float:
        """The delay between the principal states."""
        return self.dgd_samples / (2e-12 * baud_hz)


def demultiplex(field: Array, waveform: Array, anchor: float, position: float) -> Aligned:
    """Align `field` with the periodic `waveform`, whose sample `position` lies near stream sample `anchor`.

    Both are (polarisations, samples), at two samples per symbol. The equaliser is the inverse of the channel that
    `training.measure` finds, as `fit_channel` smooths it: zero-forcing, not MMSE.
    """
    clock = training.find_clock(field, waveform, anchor, position)
    edges = np.linspace(0, field.shape[1], math.ceil(field.shape[1] / MAX_SEGMENT) + 1).astype(int).tolist()
    segments = [s for span in pairwise(edges) for s in _train(field, waveform, clock, *span)]
    segments = _join_phases(segments)
    start = math.ceil(float(clock.lead(0))) + GUARD + 16
    lengths = [segment.last - segment.first for segment in segments]
    drift = clock.drift - np.average([2 * s.delay[1] / (s.last - s.first) for s in segments], weights=lengths)
    return Aligned(
        field=_equalise(field, segments, clock, start - GUARD),
        start=start,
        clock_ppm=float(-drift * 1e6),
        dgd_samples=float(np.average([np.ptp(s.channel.delays) for s in segments], weights=lengths)),
        pdl_tilt=float(np.average([s.channel.pdl_tilt for s in segments], weights=lengths)),
        axes=np.average([s.axes for s in segments], axis=0, weights=lengths),
        curve_rad=float(np.average([s.channel.phase[2] for s in segments], weights=lengths)),
        missing_symbols=0 if clock.is_even else training.missing_symbols(field, waveform, clock),
    )


def _train(field: Array, waveform: Array, clock: Clock, first: int, last: int) -> list[ChannelSegment]:
    """The channel from stream sample `first` to `last`: one segment, or several if the polarisation turns far."""
    response, starts = training.measure(field, waveform, training.spread_starts(first, last, TRAINING_BLOCKS), clock)
    time = 2 * (starts + POINTS / 2 - first) / (last - first) - 1
    response, mean, delay = _average(response, time)
    turned = np.einsum("bkij,klj->bil", response, mean.conj(), optimize=True)
    turns = logarithm(turned @ np.linalg.inv(np.sum(mean @ adjoint(mean), axis=0))).imag
    if np.percentile(np.linalg.norm(turns, axis=1), 90) > MAX_TURN_RAD and last - first >= 2 * MIN_SEGMENT:
        middle = (first + last) // 2
        return _train(field, waveform, clock, first, middle) + _train(field, waveform, clock, middle, last)
    noise = float(np.sum(abs(response[1] - response[0]) ** 2) / (2 * len(response) * np.sum(abs(mean) ** 2)))
    channel, axes = fit_channel(mean, BAND_CENTRES, noise), input_axes(mean, BAND_CENTRES)
    return [ChannelSegment(first, last, channel, delay, polynomial.polyfit(time, turns, 2), axes)]


def _average(response: Array, time: Array) -> tuple[Array, Array, Array]:
    """The responses (blocks, BANDS, 2, 2) less their carrier phase and delay; their mean; and that delay.

    The delay is in samples, as a parabola in the blocks' `time`.
    """
    mean, delay = response[len(response) // 2].astype(complex), np.zeros(3)
    for _ in range(2):
        overlap = np.einsum("bkij,kij->bk", response, mean.conj().astype(np.complex64))
        power = abs(fft.ifft(overlap, 256)) ** 2
        late = peak_position(power) / (256 * (BAND_CENTRES[1] - BAND_CENTRES[0]))
        change = polynomial.polyfit(time, late, 2, w=np.sqrt(power.max(axis=1)))
        change[0] = 0
        late = polynomial.polyval(time, change)
        carrier = np.sum(overlap * np.exp(2j * np.pi * np.outer(late, BAND_CENTRES)), axis=1)
        response = training.advance(response, late) * np.exp(-1j * np.angle(carrier))[:, None, None, None].astype("c8")
        mean, delay = response.mean(axis=0, dtype=complex), delay + change
    if not abs(np.linalg.det(mean)).min() > 0:
        raise NoLightError("Part of the capture holds no signal. Check that the file is whole, and the light steady.")
    return response, mean, delay


def _join_phases(segments: list[ChannelSegment]) -> list[ChannelSegment]:
    """Each segment is trained at a carrier phase of its own. Turn it so that no jump is left between them."""
    joined = segments[:1]
    for segment in segments[1:]:
        edge = np.array([segment.first])
        before, after = (s.channel.inverse(BAND_CENTRES) @ s.unturn(edge) for s in (joined[-1], segment))
        matrix = segment.channel.matrix * np.exp(1j * np.angle(np.vdot(before, after)))
        joined.append(replace(segment, channel=replace(segment.channel, matrix=matrix)))
    return joined


def _equalise(field: Array, segments: list[ChannelSegment], clock: Clock, first_position: int) -> Array:
    """The field (polarisations, samples) through the segments' inverse channels, on the transmitter's clock.

    Block k of the overlap-save holds the pattern from sample `first_position` + k HOP.
    """
    positions = first_position + HOP * np.arange(int((field.shape[1] * (1 + clock.drift) - POINTS) / HOP))
    centres = (positions + POINTS / 2 - clock.offset) / (1 + clock.drift)
    owner = np.searchsorted([segment.last for segment in segments[:-1]], centres)
    unturn = np.ones((len(centres), 2, 2), np.complex64)
    for index, segment in enumerate(segments):
        mine = owner == index
        if len(field) == 2:
            unturn[mine] = segment.unturn(centres[mine])
        centres[mine] += polynomial.polyval(segment.time(centres[mine]), segment.delay)
    starts = np.clip(np.rint(centres - POINTS / 2), 0, field.shape[1] - POINTS).astype(np.int64)
    late = centres - POINTS / 2 - starts
    filters = [segment.channel.inverse(np.fft.fftfreq(POINTS)) for segment in segments]
    return jones_filtered(field, starts, late, GUARD, filters, owner, unturn)
