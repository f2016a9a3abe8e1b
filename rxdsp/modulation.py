"""Symbol alphabets and the root-raised-cosine pulse."""

import math
import re
from functools import lru_cache

import numpy as np
from scipy import fft

from rxdsp.link import Array


def qam_side(modulation: str) -> int | None:
    """Levels on each axis of a square QAM, shaped or not. None for any other format."""
    match = re.fullmatch(r"(?:pcs)?(\d+)qam", modulation.replace("qpsk", "4qam"))
    side = math.isqrt(int(match[1])) if match else 0
    return side if match and side * side == int(match[1]) and side >= 2 and side % 2 == 0 else None


def constellation_points(modulation: str) -> Array | None:
    """Of square QAM or of the star 8QAM, with the nearest two points 1 apart. None for any other format."""
    if modulation == "8qam":
        return np.outer([0.5 + 0.5j, (1 + math.sqrt(3)) / 2], 1j ** np.arange(4)).ravel()
    if (side := qam_side(modulation)) is None:
        return None
    levels = np.arange(side) - (side - 1) / 2
    return np.asarray(np.add.outer(levels, 1j * levels).ravel())


def random_symbols(modulation: str, shape: tuple[int, ...], rng: np.random.Generator, shaping_nu: float = 0) -> Array:
    """Unit-power symbols. Shaped formats draw the odd level a with probability ~ exp(-nu a^2) on each axis."""
    side, points = qam_side(modulation), constellation_points(modulation)
    if points is None:
        axes = rng.normal(size=(2, *shape))
    elif side is None:
        axes = np.array([points.real, points.imag])[:, rng.integers(len(points), size=shape)]
    else:
        levels = np.arange(1 - side, side, 2.0)
        weights = np.exp(-(shaping_nu if modulation.startswith("pcs") else 0.0) * levels**2)
        axes = rng.choice(levels, size=(2, *shape), p=weights / weights.sum())
    symbols: Array = axes[0] + 1j * axes[1]
    return np.asarray(symbols / np.sqrt(np.mean(abs(symbols) ** 2)), np.complex64)


def rrc_response(f_baud: Array, roll_off: float) -> Array:
    """The root-raised-cosine amplitude at frequencies given in symbol rates; 1 at the centre."""
    edge = np.clip((abs(f_baud) - 0.5) / max(roll_off, 1e-9), -0.5, 0.5)
    return np.asarray(np.where(edge < 0.5, np.cos(np.pi / 2 * (edge + 0.5)), 0), np.float32)


def fft_bins(points: int) -> Array:
    """The signed bin numbers of an FFT, in its own order."""
    return np.concatenate([np.arange((points + 1) // 2), np.arange(-(points // 2), 0)])


def mirrored(spectrum: Array) -> Array:
    """conj A(-f), the spectrum of the conjugate, along the last axis and in FFT order."""
    return np.asarray(np.roll(spectrum[..., ::-1], 1, axis=-1).conj())


@lru_cache(1)
def pulse(count: int, points: int, roll_off: float) -> Array:
    """The pulse's response (points,) in FFT order, for a period of `count` symbols. Its scale keeps their power."""
    return np.asarray(rrc_response(fft_bins(points) / count, roll_off) * np.float32(points / count))


def pulse_spectrum(symbols: Array, roll_off: float, points: int) -> Array:
    """The FFT (..., points) of one period of `symbols` (..., count) as root-raised-cosine pulses, at their power."""
    count, bins = symbols.shape[-1], fft_bins(points)
    return np.asarray(fft.fft(symbols).take(bins, axis=-1, mode="wrap") * pulse(count, points, roll_off), np.complex64)


def shape_pulses(symbols: Array, roll_off: float, points: int) -> Array:
    """One period of the shaped waveform on `points` samples. Sample 0 is the centre of symbol 0."""
    return np.asarray(fft.ifft(pulse_spectrum(symbols, roll_off, points), overwrite_x=True))
