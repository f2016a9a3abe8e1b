"""The decision-directed equaliser of blind mode. It also takes out the transmitter's IQ faults.

Its decisions are posterior means. Hard ones would lose the lock well short of a link's FEC limit.
"""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from rxdsp.dsp.decisions import lattice
from rxdsp.dsp.decisions.constellation import STEPS, Constellation
from rxdsp.dsp.decisions.first_taps import TAPS, first_taps, windows
from rxdsp.dsp.reference import traffic
from rxdsp.errors import SignalError
from rxdsp.jit import kernel
from rxdsp.link import Array

REACH = 8  # symbols on each side whose mirror image is taken out
LEAD = TAPS // 2 + 2 * REACH  # symbol n is centred on sample 2 n + LEAD
START_SYMBOLS, TRIAL_SYMBOLS, SETTLE_SYMBOLS = 1 << 14, 6000, 40_000
CARRIER_WINDOW, SEARCH_SYMBOLS = 256, 96
# LMS steps. A polarisation that turns fast against the symbol rate needs one of the larger ones for tracking.
SETTLING_STEP, TRACKING_STEPS = 1e-3, (2e-4, 7e-4, 2e-3)
# A step is large enough if the symbols' errors have at most this times their power while the equaliser settled.
LEAST_LAG = 1.01
# Of the carrier's phase, for lasers from narrow to wide; and of its frequency, against the phase's step.
LOOP_GAINS, FREQUENCY_GAIN = (0.012, 0.03, 0.07, 0.15), 2e-4
MIN_TRAFFIC = 0.4
# In pitches squared: more than a link at its FEC limit has. An equaliser that leaves more may not have opened the eye.
# Other first taps are then tried, at last from so few symbols that even a fast polarisation hardly turns.
MOST_NOISE, BRIEF_SYMBOLS = 0.16, 1 << 13


@dataclass(frozen=True)
class Tracked:
    """`soft` symbols (polarisations, count) near the points of the `constellation`, and which are traffic, (count,).

    `phase_rad` (count,) is the carrier that was removed.
    """

    soft: Array
    plain: Array
    constellation: Constellation
    phase_rad: Array


@dataclass
class _Equaliser:
    """The state of `_track`, which `run` changes."""

    constellation: Constellation
    taps: Array
    mirror: Array
    loop: Array
    loop_gain: float = LOOP_GAINS[0]

    def run(self, field: Array, plain: Array, start: int, stop: int, step: float) -> tuple[Array, Array]:
        """The soft symbols and the carrier, which hold values from symbol `start` to `stop`, in either direction."""
        rows, count, known = len(field), len(plain), self.constellation
        soft, linear = (np.zeros((rows, size), np.complex64) for size in (count, count + 2 * REACH))
        sizes = np.array([step, self.loop_gain, 1 / known.power, 1 + known.noise / known.power], np.float32)
        state, phase_rad = (self.taps, self.mirror, self.loop), np.zeros(count)
        _track(field, plain, known.posterior_means, state, start, stop, sizes, (linear, soft, phase_rad))
        return soft, phase_rad

    def learn(self, soft: Array) -> None:
        """Take the priors and the noise of these symbols. The taps find the gain."""
        found = self.constellation.fitted(soft)
        self.constellation = replace(
            found, centres=found.centres / found.gain, noise=found.noise / abs(found.gain) ** 2
        )
        self.taps /= np.float32(abs(found.gain))

    def misfit(self, soft: Array) -> float:
        """The power of these symbols' errors from the nearest points."""
        return float(np.mean(abs(_errors(soft, self.constellation)) ** 2))

    def choose_loop(self, field: Array, plain: Array, start: int, stop: int) -> None:
        """Take the one of LOOP_GAINS that keeps the symbols from `start` to `stop` nearest to their decisions."""

        def misfit(loop_gain: float) -> float:
            span = slice(min(start, stop), max(start, stop))
            soft = replace(deepcopy(self), loop_gain=loop_gain).run(field, plain, start, stop, SETTLING_STEP / 2)[0]
            return self.misfit(soft[:, span][:, plain[span]])

        self.loop_gain = min(LOOP_GAINS, key=misfit)


def _errors(soft: Array, constellation: Constellation) -> Array:
    """From the nearest points."""
    nearest = replace(constellation, priors=np.ones(len(constellation.points)), noise=0.0).posterior_means
    return np.asarray(soft - nearest.take(constellation.places(soft)))


def equalised(field: Array, modulation: str, plain: Array) -> Tracked:
    """For a `field` from `Timing.resampled`. `plain` marks the symbols that look like traffic beforehand.

    A header in another format shows only once it has been decided, and has then pulled the taps, so all is done again.
    """
    plain = plain & traffic.by_envelope(field[:, LEAD::2][:, : len(plain)])
    tracked = _tracked(field, modulation, plain)
    found = traffic.by_decisions(_errors(tracked.soft, tracked.constellation), plain)
    return _tracked(field, modulation, found) if found.mean() < 0.998 * plain.mean() else replace(tracked, plain=found)


def _starts(field: Array, modulation: str, plain: Array, origin: int) -> Iterator[_Equaliser]:
    """With each of the first taps, the likeliest to give the format first; and the carrier at symbol `origin`."""
    used, tried = plain[origin : origin + START_SYMBOLS], []
    seen = windows(field, origin + REACH + np.arange(len(used))).T * used
    for taps in first_taps(field, origin + REACH + np.flatnonzero(plain[origin:]), modulation.startswith("pcs")):
        taps = taps.reshape(len(field), -1)
        taps = taps / np.sqrt(np.mean(abs((taps @ seen)[:, used]) ** 2, axis=1, keepdims=True))
        matrix, guess = lattice.find_state(symbols := (taps @ seen)[:, used], modulation)
        tried.append((guess.score(abs(matrix @ symbols)), matrix @ taps, guess))
    for _, taps, guess in sorted(tried, key=lambda one: -one[0]):
        turn_rad, phases_rad = lattice.find_carrier(taps @ seen, guess, CARRIER_WINDOW)
        taps = (np.exp(-1j * phases_rad)[:, None] * taps / guess.pitch).reshape(len(field), -1, TAPS)
        mirror = np.zeros((len(field), 2 * REACH + 2), np.complex64)
        yield _Equaliser(guess.constellation, taps.astype(np.complex64), mirror, np.array([0.0, turn_rad]))


def _tracked(field: Array, modulation: str, plain: Array) -> Tracked:
    """Out and back, so that the equaliser has settled when the first symbol is decided; then through all."""
    clear = np.convolve(plain[:SETTLE_SYMBOLS], np.ones(CARRIER_WINDOW), "valid") == CARRIER_WINDOW
    if plain.mean() < MIN_TRAFFIC or not clear.any():
        raise SignalError(
            f"Only {plain.mean():.0%} of the capture looks like traffic; the rest is tones, gaps or another format. "
            "Check signal.modulation, or give the sent symbols as signal.reference."
        )
    origin, count = int(clear.argmax()), len(plain)
    field = field / np.sqrt(np.mean(abs(field[:, LEAD::2][:, :count][:, plain][:, :SETTLE_SYMBOLS]) ** 2))
    settle = min(origin + SETTLE_SYMBOLS, count)
    later, tried = origin + np.flatnonzero(plain[origin:settle]), []
    later = later[len(later) // 2 :]
    for equaliser in chain.from_iterable(
        _starts(field, modulation, plain[:end], origin) for end in (count, origin + BRIEF_SYMBOLS)
    ):
        for start, stop, step in (origin, settle, SETTLING_STEP), (settle - 1, -1, SETTLING_STEP / 2):
            trial = int(np.clip(stop - start, -TRIAL_SYMBOLS, TRIAL_SYMBOLS))
            equaliser.choose_loop(field, plain, start, start + trial)
            equaliser.learn(soft := equaliser.run(field, plain, start, stop, step)[0][:, later])
        tried.append((equaliser.misfit(soft), equaliser))
        if equaliser.constellation.noise < MOST_NOISE:
            break
    (settled, equaliser), runs = min(tried, key=lambda one: one[1].constellation.noise), []
    for step in TRACKING_STEPS:
        soft, phase_rad = deepcopy(equaliser).run(field, plain, 0, count, step)
        runs.append((equaliser.misfit(soft[:, later]), Tracked(soft, plain, equaliser.constellation, phase_rad)))
        if runs[-1][0] < LEAST_LAG * settled:
            break
    return min(runs, key=lambda one: one[0])[1]


@kernel
def _decided(means: Array, soft: np.complex64) -> np.complex64:
    """From the table of posterior `means`."""
    half, last = len(means) // 2, len(means) - 1
    i, q = int(soft.real * STEPS + half), int(soft.imag * STEPS + half)
    return np.complex64(means[min(max(i, 0), last), min(max(q, 0), last)])


@kernel
def _phase_missed(
    field: Array, taps: Array, first: int, direction: int, phase: float, turn: float, means: Array
) -> float:
    """How far in rad the carrier wandered during a preamble: the trial phase at which the next symbols fit best.

    This is blind phase search (Pfau, Hoffmann and Noe, J. Lightwave Technol. 27, 2009), from the symbol whose taps
    begin at sample 2 `first`. The loop alone can settle on a false phase, at which a QAM's middle ring lies on its
    lattice.
    """
    trials = np.linspace(-np.pi / 4, np.pi / 4, 25)
    misfit, turns = np.zeros(len(trials)), np.exp(-1j * trials)
    for k in range(SEARCH_SYMBOLS):
        at = 2 * (first + direction * k)
        if at < 0 or at + TAPS > field.shape[1]:
            break
        for row in range(len(field)):
            z = np.sum(taps[row] * field[:, at : at + TAPS]) * np.exp(-1j * (phase + direction * k * turn)) * turns
            for trial in range(len(trials)):
                misfit[trial] += abs(z[trial] - _decided(means, np.complex64(z[trial]))) ** 2
    return float(trials[np.argmin(misfit + 1e-6 * np.abs(trials))])


@kernel
def _track(
    field: Array,
    plain: Array,
    means: Array,
    state: tuple[Array, Array, Array],
    start: int,
    stop: int,
    sizes: Array,
    out: tuple[Array, Array, Array],
) -> None:
    """Decision-directed LMS, with one second-order phase loop for both polarisations, so that they slip together.

    soft[n] = z[n] + sum mirror[k] conj z[n + k] + a constant, where z is the equaliser's output less the carrier (a
    widely linear equaliser). So z runs REACH symbols ahead. Nothing adapts outside traffic. It runs from symbol `start`
    to `stop`, in either direction. `out` takes z (rows, count + 2 REACH), soft (rows, count) and the phase (count,).

    It updates the `state`: the taps (rows, rows, TAPS); the mirror (rows, 2 REACH + 2), with the constant last; and
    the phase in rad with its turn per symbol. `sizes` are the LMS step, the loop's gain, 1 / the symbols' power, and
    1 + 1 / SNR. Least squares would shrink the symbols by that, so it aims that much higher than the posterior `means`.
    """
    (taps, mirror, loop), (linear, soft, phases) = state, out
    rows, direction, step, scale = len(field), 1 if stop > start else -1, sizes[0], sizes[2]
    phase, turn = loop[0] + direction * REACH * loop[1], loop[1]
    back = np.complex64(np.exp(-1j * direction * REACH * turn))
    for n in range(start, stop, direction):
        if n != start and plain[n] and not plain[n - direction]:
            phase += _phase_missed(field, taps, n + REACH + direction * REACH, direction, phase, turn, means)
        phases[n] = phase
        wrapped = np.float32(phase - 2 * np.pi * np.floor(phase / (2 * np.pi) + 0.5))
        carrier, lead, ahead = complex(np.cos(wrapped), np.sin(wrapped)), np.float32(0), n + REACH + direction * REACH
        for row in range(rows):
            total = np.complex64(0)
            for source in range(rows):
                w, x = taps[row, source], field[source, 2 * ahead :]
                for k in range(TAPS):
                    total += w[k] * x[k]
            linear[row, ahead] = total * np.conj(carrier)
            v, z = mirror[row], linear[row, n:]
            r = z[REACH] + v[-1]
            for k in range(2 * REACH + 1):
                r += v[k] * np.conj(z[k])
            soft[row, n] = r
            if not plain[n] or z[REACH] == 0:
                continue
            d = _decided(means, np.complex64(r))
            lead += (r * np.conj(d)).imag
            miss = np.complex64((d * sizes[3] - r) * step)
            push, pull = miss * carrier * back, miss * scale
            v[-1] += miss
            for k in range(2 * REACH + 1):
                v[k] += pull * z[k]
            for source in range(rows):
                w, x = taps[row, source], field[source, 2 * (n + REACH) :]
                for k in range(TAPS):
                    w[k] += push * np.conj(x[k])
        error = sizes[1] * lead * scale / rows
        turn += direction * error * FREQUENCY_GAIN
        phase += direction * turn + error
    loop[0], loop[1] = phase - direction * (REACH + 1) * turn, turn
