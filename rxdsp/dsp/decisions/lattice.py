"""Finding a constellation's scale, polarisation and carrier with no reference.

A shaped format is nearly Gaussian, so methods built on the fourth moment fail on it. Its points are still discrete.
Over the angle, their density in noise is p(r) (1 + 2 h(r) cos(4 angle) + ...). The rings p(r) need no carrier, and so
show the scale and the polarisation. The harmonic h(r) then shows the carrier.
"""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import fft
from scipy.optimize import brentq, minimize
from scipy.special import ive

from rxdsp.dsp.decisions.constellation import Constellation
from rxdsp.dsp.frontend.lanes import peak_position
from rxdsp.link import Array, phasor
from rxdsp.modulation import constellation_points

STATES, FINALISTS = 300, 12
SEARCH_SYMBOLS, FIT_SYMBOLS = 4096, 1 << 15
# Of symbols at unit power.
RADIUS_STEPS = 128
RADII = (np.arange(4 * RADIUS_STEPS) + 0.5) / RADIUS_STEPS
# The noise power that the search expects, in pitches squared: that of a link near its FEC limit.
SEARCH_NOISE = 0.09
# A symbol counts against a guess by this logarithm at most. Pilots lie where a shaped format has hardly any points.
LEAST_LOG_RATIO = -2.0


@dataclass(frozen=True)
class Guess:
    """Symbols of unit power may be the `constellation` at this `pitch`.

    At each of RADII, `rings` is ln p(r) less that of a Gaussian, and `harmonic` is h(r).
    """

    constellation: Constellation
    pitch: float
    rings: Array
    harmonic: Array

    def score(self, radii: Array) -> float:
        """The mean log-likelihood ratio of symbols with these radii, against a Gaussian."""
        return float(self.rings[_steps(radii)].mean())


def _steps(radii: Array) -> Array:
    return np.asarray(np.minimum(radii * RADIUS_STEPS, len(RADII) - 1).astype(np.intp))


def _shaped_priors(points: Array, power: float) -> Array:
    """The Maxwell-Boltzmann priors exp(-nu |d|^2) that have this mean power, or equal ones if those have less."""
    squares = abs(points) ** 2

    def priors(nu: float) -> Array:
        weights = np.exp(-nu * (squares - squares.min()))
        return np.asarray(weights / weights.sum())

    is_shaped = squares.min() + 0.01 < power < squares.mean()
    return priors(brentq(lambda nu: priors(nu) @ squares - power, 0, 50) if is_shaped else 0.0)


def _guess(points: Array, pitch: float, shaped: bool) -> Guess:
    """The mean of exp(-|r exp(j angle) - d|^2 / noise) exp(4j n angle) over the angle is a Bessel function I_4n."""
    priors = _shaped_priors(points, 1 / pitch**2 - SEARCH_NOISE if shaped else math.inf)
    sizes, noise = abs(points) * pitch, SEARCH_NOISE * pitch**2
    near, product = priors * np.exp(-((RADII[:, None] - sizes) ** 2) / noise), 2 * np.outer(RADII, sizes) / noise
    density = np.sum(near * ive(0, product), axis=1) + 1e-200
    harmonic = (near * ive(4, product)) @ np.cos(4 * np.angle(points)) / density
    rings = np.maximum(np.log(density / noise) + RADII**2, LEAST_LOG_RATIO)
    return Guess(Constellation(points, priors, points, SEARCH_NOISE), pitch, rings, harmonic.astype(np.float32))


@cache
def guesses(modulation: str) -> tuple[Guess, ...]:
    """At pitches 3 % apart. Noise narrows the pitch of symbols of unit power, and shaping widens it."""
    points, shaped = constellation_points(modulation), modulation.startswith("pcs")
    assert points is not None
    uniform = 1 / math.sqrt(np.mean(abs(points) ** 2))
    steps = np.arange(-4, 1 + (math.log(min(2.2, 1.2 / uniform)) / math.log(1.03) if shaped else 0))
    return tuple(_guess(points, pitch, shaped) for pitch in uniform * 1.03**steps)


def _likeliest(symbols: Array, modulation: str) -> Guess:
    counts = np.bincount(_steps(abs(symbols)).ravel(), minlength=len(RADII))
    return max(guesses(modulation), key=lambda guess: counts @ guess.rings)


def _rotation(polar: Array | float, azimuth: Array | float) -> Array:
    """The unitary matrices (..., 2, 2) that take the state at these angles of the Poincare sphere, in rad, to X."""
    cos, sin = np.cos(polar / 2) + 0j, np.sin(polar / 2) * np.exp(1j * azimuth)
    return np.moveaxis(np.array([[cos, sin], [-sin.conj(), cos]], np.complex64), (0, 1), (-2, -1))


def find_state(symbols: Array, modulation: str) -> tuple[Array, Guess]:
    """The matrix that separates the polarisations, and the guess: where the rings are likeliest.

    `symbols` are (polarisations, count) at unit power.
    """
    if len(symbols) == 1:
        return np.eye(1), _likeliest(symbols, modulation)
    # Half the Poincare sphere, evenly; the other half only exchanges X and Y.
    polar, azimuth = np.arccos((np.arange(STATES) + 0.5) / STATES), np.arange(STATES) * math.pi * (3 - math.sqrt(5))
    steps = _steps(abs(_rotation(polar, azimuth) @ symbols[:, :SEARCH_SYMBOLS])).reshape(STATES, -1)
    counts, tried = np.array([np.bincount(row, minlength=len(RADII)) for row in steps]), guesses(modulation)
    scores = counts @ np.array([guess.rings for guess in tried]).T

    def misfit(angles: Array, guess: Guess) -> float:
        return -guess.score(abs(_rotation(angles[0], angles[1]) @ symbols))

    # On a dense lattice in noise the best of a short search may be chance, so the best few meet all the symbols.
    best_few = zip(*np.unravel_index(np.argsort(-scores, axis=None)[:FINALISTS], scores.shape), strict=True)
    start, guess = min(((np.array([polar[k], azimuth[k]]), tried[g]) for k, g in best_few), key=lambda x: misfit(*x))
    simplex = np.vstack([start, start + np.diag([0.1, 0.1 / max(math.sin(start[0]), 0.1)])])
    best = minimize(misfit, start, (guess,), "Nelder-Mead", options={"initial_simplex": simplex, "xatol": 5e-3})
    return _rotation(*best.x), _likeliest(_rotation(*best.x) @ symbols, modulation)


def _fourth_harmonic(symbols: Array, guess: Guess) -> Array:
    """h(r) exp(4j angle), whose mean has four times the carrier's phase."""
    return np.asarray(guess.harmonic[_steps(abs(symbols))] * phasor(4 * np.angle(symbols)))


def find_carrier(symbols: Array, guess: Guess, window: int) -> tuple[float, Array]:
    """The carrier's turn per symbol, and each row's phase at the first symbol up to quarter turns, in rad.

    They are the line in the spectrum of the fourth harmonic, for `symbols` (polarisations, count). The phases are
    averaged over `window` symbols.
    """
    fourth, size = _fourth_harmonic(symbols, guess), fft.next_fast_len(4 * symbols.shape[1])
    turn_rad = 2 * np.pi * float(peak_position(np.sum(abs(fft.fft(fourth, size)) ** 2, axis=0))) / size / 4
    fourth *= np.exp(-4j * turn_rad * np.arange(symbols.shape[1]))
    groups = fourth[:, : fourth.shape[1] // window * window].reshape(len(fourth), -1, window).sum(axis=2)
    between = np.angle(groups @ groups[0].conj())
    return turn_rad, (np.angle(np.exp(-1j * between) @ groups[:, 0]) + between) / 4


def in_pitches(record: Array, modulation: str) -> tuple[Array, Constellation]:
    """A `record` of unit power and steady carrier, turned and scaled on to the points; and their fit to it.

    A quarter turn stays unknown. Zeros are padding.
    """
    middle = np.roll(record, FIT_SYMBOLS // 2 - len(record) // 2)[:FIT_SYMBOLS]
    guess = _likeliest(middle := middle[middle != 0], modulation)
    scale = np.exp(-0.25j * np.angle(_fourth_harmonic(middle, guess).sum())) / guess.pitch
    found = guess.constellation.fitted(middle * scale)
    on_points = replace(found, centres=found.centres / found.gain, noise=found.noise / abs(found.gain) ** 2)
    return np.asarray(record * (scale / found.gain), np.complex64), on_points
