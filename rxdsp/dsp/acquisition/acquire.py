"""Locking on to the pattern in a short piece of a capture, before anything is known about its channels.

Once the pattern's place is known, correlating each channel with it gives the frequency offset, the dispersion
and that channel's response to each polarisation.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from rxdsp.dsp import fourier
from rxdsp.dsp.acquisition.search import POWER_BANDS, PatternPosition, PowerSearch
from rxdsp.dsp.frontend.frequency import find_offset
from rxdsp.dsp.frontend.lanes import Pair, find_pairs, line_fit, peak_position
from rxdsp.dsp.overlap_save import fold
from rxdsp.dsp.reference.pattern import Launch, Reference
from rxdsp.errors import CaptureError
from rxdsp.link import Array, phasor

SNIPPET_POINTS = 1 << 15
BANDS = 128
MIN_LINES = 30
MIN_COHERENCE = 0.05
MIN_COPY_DELAY = 12
MIN_SECOND_PEAK = 0.25
MAX_EQUALISED_SKEW = 4


@dataclass(frozen=True)
class Lock:
    """`position` is the pattern's sample at the snippet's start, and `beta2` the dispersion in ps^2.

    `combiner` (2,) merges two fields of one polarisation, by maximum-ratio combining.
    """

    launch: Launch
    position: float
    offset_hz: float
    beta2: float
    pairs: tuple[Pair, ...]
    combiner: Array | None = None


def _in_band(spectra: Array) -> Array:
    """The bins within half a symbol rate of the carrier, rising, as (..., BANDS, bins)."""
    half = spectra.shape[-1] // (2 * BANDS) * (BANDS // 2)
    return np.concatenate([spectra[..., -half:], spectra[..., :half]], axis=-1).reshape(*spectra.shape[:-1], BANDS, -1)


def _steps(response: Array, lag: int = 1) -> Array:
    """H(f + lag) conj H(f) of a response (lanes, bands), averaged over the lanes: the turn from band to band.

    Noise in different bands is unrelated, so it adds no bias.
    """
    return np.asarray(np.sum(response[:, lag:] * response[:, :-lag].conj(), axis=0) / len(response))


def _coherence(response: Array) -> float:
    """The share of a lane's power at positive frequencies that the pattern explains; at most a half."""
    return float(abs(_steps(response).mean()))


class Correlator:
    """The lanes (channels, points), less their frequency offset, held against the pattern near one place.

    Time is in samples, frequency in cycles per sample, and dispersion in ps^2.
    """

    def __init__(self, lanes: Array, reference: Reference, place: PatternPosition, beta3: float) -> None:
        self.reference, self.place, self.beta3, self.points = reference, place, beta3, lanes.shape[1]
        self.position, self.beta2 = float(round(place.position)), place.beta2
        self.offset = find_offset(lanes, self._sent(0, place.conjugate, self.position), place.band / 2)
        self.shifted = lanes * phasor(-2 * np.pi * self.offset * np.arange(self.points))
        self.spectra = _in_band(fourier.fft(self.shifted, norm="forward"))
        self.f = _in_band(np.fft.fftfreq(self.points))
        self.centres = self.f.mean(axis=1)
        self.curve_per_ps2 = (4e-12 * np.pi * reference.baud_hz) ** 2 / 2
        self.gate: float | None = None
        self.first = self.focus()

    @property
    def coherence(self) -> float:
        """That of the first row: 0 where the lanes do not hold it, and at most a half."""
        return _coherence(self.first)

    def _sent(self, row: int, conjugate: bool, position: float) -> Array:
        """The dispersed row (points,), from its sample nearest `position`."""
        waveform = self.reference.dispersed(row, conjugate, self.place.beta2, self.beta3)
        return np.asarray(waveform.take(np.arange(self.points) + round(position) % len(waveform), mode="wrap"))

    def response(self, row: int, conjugate: bool, delay: float = 0) -> Array:
        """Each lane's least-squares response to one row that comes `delay` samples late, as (lanes, BANDS)."""
        position = self.position - delay
        sent = _in_band(fourier.fft(self._sent(row, conjugate, position), norm="forward"))
        curve = (self.beta2 - self.place.beta2) * self.curve_per_ps2
        sent *= phasor((2 * np.pi * (position - round(position)) + curve * self.f) * self.f)
        return np.asarray(np.sum(self._gated(self.spectra * sent.conj()), axis=2) * BANDS / np.sum(abs(sent) ** 2))

    def _gated(self, product: Array) -> Array:
        """A cross-spectrum (lanes, BANDS, bins) with only what comes within `gate` samples.

        A delayed copy of the row would alias into the bands' phases.
        """
        if self.gate is None:
            return product
        flat = product.reshape(len(product), -1)
        near = abs(np.fft.fftfreq(flat.shape[1], 1 / self.points)) < self.gate
        return np.asarray(fourier.fft(fourier.ifft(flat) * near).reshape(product.shape))

    def lateness(self, response: Array) -> float:
        """The group delay in samples of a response (lanes, BANDS), from its mean turn per band."""
        return float(-np.angle(_steps(response).mean()) / (2 * np.pi * (self.centres[1] - self.centres[0])))

    def focus(self) -> Array:
        """Fit the position and the dispersion, and return the response to the first row."""
        f, response = self.centres, self.response(0, self.place.conjugate)
        for lag in (1, 4):
            # Delay and dispersion make the turn from band to band a straight line in frequency.
            slope, mean = line_fit(_steps(response, lag), (f[lag:] + f[:-lag]) / 2)
            advance, curve = np.angle(mean) / (2 * np.pi * (f[lag] - f[0])), -np.pi * slope / (f[lag] - f[0])
            response = response * np.exp(-1j * (2 * np.pi * advance + curve * f) * f)
            self.position += float(advance)
            self.beta2 += float(curve / self.curve_per_ps2)
        return response

    def find_delay(self, row: int, conjugate: bool) -> tuple[float, float]:
        """The height of a row's cross-correlation peak, and its delay in samples.

        A one-row pattern's second row is a copy at another delay.
        """
        reference, start = self.reference, round(self.position)
        sent = reference.row_spectrum(row, conjugate) * reference.fibre(self.beta2, self.beta3)
        correlation = fourier.ifft(fourier.fft(fold(self.shifted, reference.points, start)) * sent.conj())
        power = np.sum(abs(correlation) ** 2, axis=0)
        if row == reference.rows:
            # The row matches itself at no delay, and again wherever the reference repeats.
            itself = abs(fourier.ifft(abs(sent) ** 2))
            power[maximum_filter1d(itself, 2 * MIN_COPY_DELAY, mode="wrap") > 0.3 * itself[0]] = 0
        return float(power.max()), float(peak_position(power)) + self.position - start


@dataclass(frozen=True)
class Match:
    """The lanes' `response` (lanes, polarisations, BANDS) to a pattern whose second row comes `delay` samples late."""

    correlator: Correlator
    conjugate: tuple[bool, ...]
    delay: float
    response: Array

    @property
    def explained(self) -> float:
        """The share of the lanes' power that the pattern explains, from 0 to 1."""
        return 2 * sum(map(_coherence, self.response.swapaxes(0, 1)))

    def lock(self, wiring: tuple[int, ...] | None = None) -> Lock:
        """The wiring, front-end faults and launch that the response shows.

        Raises CaptureError if the channels cannot carry these polarisations.
        """
        correlator, conjugate, delay, response = self.correlator, self.conjugate, self.delay, self.response
        rate_hz, position = 2 * correlator.reference.baud_hz, correlator.position
        if len(conjugate) == 2 and len(response) == 2:
            raise CaptureError("The signal has two polarisations and the capture two live channels. Save all four.")
        if correlator.reference.rows == 1 and delay < 0:
            conjugate, position, delay = conjugate[::-1], position - delay, -delay
        f_hz = (correlator.centres + correlator.offset) * rate_hz
        pairs = find_pairs(self._widened(response), self._widened(f_hz), wiring)
        lock = Lock(Launch(conjugate, delay / 2), position, correlator.offset * rate_hz, correlator.beta2, pairs)
        if len(pairs) > len(conjugate):
            gains = np.array([response[pair.i, 0].mean() for pair in pairs])
            return replace(lock, combiner=gains.conj() / np.maximum(0.5 - abs(gains) ** 2, 0.02))
        # Unequal cables between X and Y are taken out here only when they are too much for the equaliser.
        delays = [correlator.lateness(response[pair.i]) for pair in pairs]
        if np.ptp(delays) < MAX_EQUALISED_SKEW:
            return lock
        return replace(lock, pairs=tuple(replace(p, delay_s=d / rate_hz) for p, d in zip(pairs, delays, strict=True)))

    def _widened(self, banded: Array) -> Array:
        """(..., BANDS) averaged over neighbouring bands, until each has MIN_LINES spectral lines of the pattern.

        With fewer, a lane's field cannot be told from its mirror image.
        """
        size = 1 << max(math.ceil(math.log2(MIN_LINES * BANDS / self.correlator.reference.count)), 0)
        return np.asarray(banded.reshape(*banded.shape[:-1], -1, size).mean(axis=-1))


class PatternAcquirer:
    """Finds a pattern behind a given dispersion. `copies` lets one row serve both polarisations.

    `lanes` are real, of unit power, at two samples per symbol.
    """

    def __init__(self, reference: Reference, beta3: float, copies: bool = True) -> None:
        self.reference, self.beta3, self.copies = reference, beta3, copies
        self.search = PowerSearch(reference, beta3)

    def find(self, lanes: Array, dispersions: Iterable[float]) -> Correlator | None:
        """The first row alone, behind the first of these dispersions in ps^2 at which it shows."""
        return self._first_at(lanes, self.search.places(lanes, dispersions))

    def _first_at(self, lanes: Array, places: Iterable[PatternPosition]) -> Correlator | None:
        """The correlator at the first of these places where the field, and not only its power, follows the pattern."""
        found = (Correlator(lanes, self.reference, place, self.beta3) for place in places)
        return next((correlator for correlator in found if correlator.coherence > MIN_COHERENCE), None)

    def match(self, lanes: Array, beta2: float, position: float | None = None) -> Match | None:
        """None unless all rows are in the lanes. `position` is the pattern's sample at their start, if known."""
        known = None if position is None else [PatternPosition(np.inf, False, position, beta2, POWER_BANDS[0])]
        if (correlator := self._first_at(lanes, known or self.search.places(lanes, [beta2]))) is None:
            return None
        first = correlator.place.conjugate
        if (second := self._second_polarisation(correlator)) is None:
            return Match(correlator, (first,), 0.0, correlator.first[:, None]) if self.reference.rows == 1 else None
        conjugate, delay, response = second
        if self.reference.rows == 1:
            correlator.gate = abs(delay) / 2
            correlator.first = correlator.focus()
            delay = correlator.find_delay(1, conjugate)[1]
            delay += correlator.lateness(correlator.response(1, conjugate, delay))
            response = correlator.response(1, conjugate, delay)
        return Match(correlator, (first, conjugate), delay, np.stack([correlator.first, response], axis=1))

    def _second_polarisation(self, correlator: Correlator) -> tuple[bool, float, Array] | None:
        """Whether it is conjugated, its delay in samples, and the response (lanes, BANDS) to it. None if it is dark."""
        if self.reference.rows == 1 and not self.copies:
            return None
        like_first, coherence = correlator.place.conjugate, correlator.coherence
        if self.reference.rows == 2 and _coherence(response := correlator.response(1, like_first)) > 0.7 * coherence:
            return like_first, 0.0, response
        same, other = correlator.find_delay(1, like_first), correlator.find_delay(1, not like_first)
        conjugate, (height, delay) = (not like_first, other) if other[0] > 1.5 * same[0] else (like_first, same)
        if height < MIN_SECOND_PEAK * correlator.find_delay(0, like_first)[0]:
            return None
        if self.reference.rows == 2 and abs(delay) < MIN_COPY_DELAY:
            delay = 0.0
        return conjugate, delay, correlator.response(1, conjugate, delay)
