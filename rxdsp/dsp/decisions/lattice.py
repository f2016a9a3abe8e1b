"""Finding a square QAM's polarisation and carrier with no reference.

A shaped format is nearly Gaussian, so methods built on the fourth moment fail on it. Its points still lie on a
lattice of pitch d, where cos(2 pi x / d) + cos(2 pi y / d) = -2. Over the angle, that sum has the harmonics
2 J0(2 pi r / d) and 4 J4(2 pi r / d) cos(4 angle) (Jacobi-Anger): the first needs no carrier, the second shows it.
"""

import math
from functools import cache

import numpy as np
from scipy import fft
from scipy.optimize import minimize
from scipy.special import j0, jv

from rxdsp.dsp.frontend.lanes import peak_position
from rxdsp.link import Array, phasor

STATES, FINALISTS = 300, 12
SEARCH_SYMBOLS = 4096
# The Bessel functions are read from tables, of so many points in each of so many pitches.
TABLE_POINTS, TABLE_PITCHES = 512, 24
RADII = (np.arange(256) + 0.5) / 64


def pitches(side: int, shaped: bool) -> Array:
    """The lattice pitches that symbols of unit power can have, 4 % apart.

    Uniform QAM has sqrt(6 / (side^2 - 1)). Shaping takes power away, and so widens the pitch.
    """
    uniform = math.sqrt(6 / (side**2 - 1))
    return uniform * 1.04 ** np.arange(-2, 1 + (math.log(min(2.2, 1.2 / uniform)) / math.log(1.04) if shaped else 0))


@cache
def _table(order: int) -> Array:
    return np.asarray(jv(order, 2 * np.pi * (np.arange(TABLE_POINTS * TABLE_PITCHES) + 0.5) / TABLE_POINTS), np.float32)


def _bessel(order: int, radii: Array, pitch: Array | float) -> Array:
    """J(2 pi r / d) of that order."""
    return np.asarray(_table(order).take((radii * np.float32(TABLE_POINTS / pitch)).astype(np.intp), mode="clip"))


def _rotation(polar: Array | float, azimuth: Array | float) -> Array:
    """The unitary matrices (..., 2, 2) that take the state at these angles of the Poincare sphere, in rad, to X."""
    cos, sin = np.cos(polar / 2) + 0j, np.sin(polar / 2) * np.exp(1j * azimuth)
    return np.moveaxis(np.array([[cos, sin], [-sin.conj(), cos]]), (0, 1), (-2, -1))


def _radii(polar: float, azimuth: float, symbols: Array) -> Array:
    """Of the `symbols` behind that rotation."""
    turned = _rotation(polar, azimuth).astype(np.complex64) @ symbols
    return np.asarray(np.sqrt(turned.real**2 + turned.imag**2))


def find_state(symbols: Array, candidates: Array) -> tuple[Array, float]:
    """The matrix that separates the polarisations, and the pitch: where the mean of J0 is lowest.

    `symbols` are (polarisations, count) at unit power, and `candidates` are from `pitches`.
    """
    if len(symbols) == 1:
        return np.eye(1), float(candidates[np.argmin(j0(2 * np.pi * abs(symbols.T) / candidates).mean(axis=0))])
    # Half the Poincare sphere, evenly; the other half only exchanges X and Y.
    polar, azimuth = np.arccos((np.arange(STATES) + 0.5) / STATES), np.arange(STATES) * math.pi * (3 - math.sqrt(5))
    radii = abs(_rotation(polar, azimuth).astype(np.complex64) @ symbols[:, :SEARCH_SYMBOLS]).reshape(STATES, -1)
    counts = np.array([np.bincount(row, minlength=256) for row in np.minimum(radii * 64, 255).astype(np.intp)])
    scores = counts @ j0(2 * np.pi * RADII[:, None] / candidates)
    # On a dense lattice in noise the best of a short search may be chance, so the best few meet all the symbols.
    best_few = zip(*np.unravel_index(np.argsort(scores, axis=None)[:FINALISTS], scores.shape), strict=True)
    state, pitch = min(
        best_few,
        key=lambda k: _bessel(0, _radii(polar[k[0]], azimuth[k[0]], symbols), candidates[k[1]]).mean(),
    )

    def score(point: Array) -> float:
        """The mean of J0 at this (polar, azimuth)."""
        return float(np.mean(_bessel(0, _radii(point[0], point[1], symbols), candidates[pitch])))

    start = np.array([polar[state], azimuth[state]])
    simplex = np.vstack([start, start + np.diag([0.1, 0.1 / max(math.sin(start[0]), 0.1)])])
    best = minimize(score, start, method="Nelder-Mead", options={"initial_simplex": simplex, "xatol": 3e-3})
    separated = _rotation(*best.x) @ symbols
    return _rotation(*best.x), float(
        candidates[np.argmin(_bessel(0, abs(separated.reshape(-1, 1)), candidates).mean(0))]
    )


def find_carrier(symbols: Array, pitch: float, window: int) -> tuple[float, Array]:
    """The carrier's turn per symbol, and each row's phase at the first symbol up to quarter turns, in rad.

    They are the line in the spectrum of -J4(2 pi r / d) exp(4j angle), for `symbols` (polarisations, count). The phases
    are averaged over `window` symbols.
    """
    fourth = _bessel(4, abs(symbols), pitch) * -phasor(4 * np.angle(symbols))
    size = fft.next_fast_len(4 * symbols.shape[1])
    turn_rad = 2 * np.pi * float(peak_position(np.sum(abs(fft.fft(fourth, size)) ** 2, axis=0))) / size / 4
    fourth *= np.exp(-4j * turn_rad * np.arange(symbols.shape[1]))
    groups = fourth[:, : fourth.shape[1] // window * window].reshape(len(fourth), -1, window).sum(axis=2)
    between = np.angle(groups @ groups[0].conj())
    return turn_rad, (np.angle(np.exp(-1j * between) @ groups[:, 0]) + between) / 4
