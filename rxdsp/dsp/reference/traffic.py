"""Telling traffic from the rest of a frame: a preamble of tones, a gap, or a header in another format."""

import numpy as np
from scipy.ndimage import binary_dilation, binary_opening

from rxdsp.dsp import fourier
from rxdsp.link import Array

BLOCK_SYMBOLS = 128
# Against the median block. Traffic scatters by about 15 % in each.
PEAKED, PLAINLY_PEAKED = 2.0, 4.0
DARK, BRIGHT, BRIGHT_SYMBOLS = 0.3, 2.5, 1.55
STEADY, MISFIT = 0.4, 1.7
MAX_SLOW_KERR = 0.025  # Gaussian traffic on one polarisation has 0.005


def _spread(odd: Array, size: int, count: int) -> Array:
    """True for each of `count` values, `size` per block, whose block is neither odd nor beside an odd one."""
    plain = np.repeat(~binary_dilation(odd), size)[:count]
    return np.pad(plain, (0, count - len(plain)), mode="edge")


def by_spectrum(field: Array) -> Array:
    """True at each sample, of two per symbol, where the spectrum is as flat and the power as high as usual."""
    points = 2 * BLOCK_SYMBOLS
    blocks = field[:, : field.shape[1] // points * points].reshape(len(field), -1, points)
    spectra = fourier.fft(blocks * np.hanning(points).astype(np.float32), overwrite_x=True)
    power = np.sum(spectra.real**2 + spectra.imag**2, axis=0)
    total = power.sum(axis=1) + 1e-20
    peaked, level = np.sum((power / total[:, None]) ** 2, axis=1), total / np.median(total)
    peaked /= np.median(peaked)
    odd = binary_opening(peaked > PEAKED, [1, 1]) | (peaked > PLAINLY_PEAKED) | (level < DARK) | (level > BRIGHT)
    return _spread(odd, points, field.shape[1])


def by_envelope(symbols: Array) -> Array:
    """True at each symbol where the power is, and varies, as usual. Headers have one amplitude, in any polarisation."""
    power = np.sum(symbols.real**2 + symbols.imag**2, axis=0)
    blocks = power[: len(power) // BLOCK_SYMBOLS * BLOCK_SYMBOLS].reshape(-1, BLOCK_SYMBOLS)
    level, spread = blocks.mean(axis=1), blocks.var(axis=1)
    odd = (spread < STEADY * np.median(spread)) | (level > BRIGHT_SYMBOLS * np.median(level))
    return _spread(odd, BLOCK_SYMBOLS, len(power))


def by_decisions(errors: Array, plain: Array) -> Array:
    """`plain`, less the symbols that lie further from the lattice than traffic does."""
    size = BLOCK_SYMBOLS // len(errors)
    whole = errors.shape[1] // size * size
    misfit = (np.sum(errors.real**2 + errors.imag**2, axis=0) * plain)[:whole].reshape(-1, size).sum(axis=1)
    # The fibre's distortion comes in short bursts, which are what we measure. Random points miss by 1/6.
    odd = binary_opening(misfit > max(MISFIT * np.median(misfit), BLOCK_SYMBOLS / 12), [1, 1])
    return np.asarray(plain & _spread(odd, size, errors.shape[1]))


def has_bright_header(symbols: Array) -> bool:
    """Whether the slow Kerr phase of a frame's bright stretches, the mean of P (P - 1)^2, rivals that of traffic.

    Carrier recovery removes that phase, and too much then rests on knowing exactly how.
    """
    power = np.mean(symbols.real**2 + symbols.imag**2, axis=0)
    slow = power[: len(power) // BLOCK_SYMBOLS * BLOCK_SYMBOLS].reshape(-1, BLOCK_SYMBOLS).mean(axis=1) / power.mean()
    return bool(np.mean(slow * np.maximum(slow - 1, 0) ** 2) > MAX_SLOW_KERR)
