"""Finding the rounding of a transmitter with few bits. It repeats with the pattern, so no averaging lowers it.

A converter with the step 1 / k adds -saw(k x + offset) / k to each sample of a lane x, and the sawtooth's first
harmonic is sin(2 pi (k x + offset)) (Widrow and Kollar, Quantization Noise, 2008). So the residual correlates with
exp(j 2 pi k x), and it does so in pulses at the converter's clock. Neither k nor that clock is in the config.
"""

import numpy as np
from scipy import fft
from scipy.ndimage import median_filter

from rxdsp.dsp import fourier
from rxdsp.link import Array, phasor
from rxdsp.modulation import fft_bins
from rxdsp.ppe.model.part import as_received
from rxdsp.ppe.model.propagation.grid import BANDS
from rxdsp.ppe.parts.tools.residual import NOTHING, Proposal, Residual

# Rounding that is weaker than this share of the noise is not worth the search.
MIN_LOCKED = 0.2
# Steps per RMS of a lane: from three bits to eight.
MIN_K, MAX_K = 1.2, 48.0
LEVELS, REACH_RMS, PADDING = 4096, 8.0, 16
# Points per symbol of the search: not a whole number, so that it meets every phase of any clock.
SEARCH_SPS, MAX_SPS = 8.4, 4.1
MIN_SCORE, CLOCKS_TRIED, MAX_SYMBOLS = 40.0, 6, 1 << 19


def _lanes(spectrum: Array, points: int, late: float = 0.0) -> Array:
    """I and Q (2, points) of one polarisation's spectrum, sampled evenly from `late` periods on."""
    bins, folded = fft_bins(len(spectrum)), np.zeros(points, np.complex64)
    np.add.at(folded, bins % points, spectrum * phasor(2 * np.pi * late * bins))
    field = fourier.ifft(folded, norm="forward", overwrite_x=True)
    return np.stack([field.real, field.imag])


def _by_step(lane: Array, left: Array) -> tuple[Array, Array]:
    """Values of k, and sum(left exp(-j 2 pi k lane)) at each, over what noise gives. A histogram makes it one FFT."""
    width = 2 * REACH_RMS / LEVELS
    levels = np.rint(lane / width).astype(int) % (PADDING * LEVELS)
    k, sums = fft.rfftfreq(PADDING * LEVELS, width), fft.rfft(np.bincount(levels, left, PADDING * LEVELS))
    kept = (k > MIN_K) & (k < MAX_K)
    return k[kept], sums[kept] / (np.linalg.norm(left) + 1e-30)


def _error(sent: Array, rest: Array, near_k: float, points: int, late: float) -> Array:
    """The spectrum of one polarisation's rounding, for a clock of that many `points` per period."""
    errors = []
    for lane, left in zip(_lanes(sent, points, late), _lanes(rest, points, late), strict=True):
        k, sums = _by_step(lane, left)
        best = np.argmax(abs(sums) * (abs(k / near_k - 1) < 0.05))
        steps = k[best] * lane + np.angle(-1j * sums[best]) / (2 * np.pi)
        errors.append((np.rint(steps) - steps) / k[best])
    bins = fft_bins(len(sent))
    spectrum = fourier.fft(errors[0] + 1j * errors[1], norm="forward")
    return np.asarray(spectrum[bins % points] * phasor(-2 * np.pi * late * bins), np.complex64)


def _clocks(lanes: Array, lefts: Array, k: Array, symbols: int) -> list[tuple[int, Array]]:
    """The likeliest clocks: each one's points per period, and how late it is on each polarisation, in periods."""
    tones = fourier.fft(lefts * phasor(-2 * np.pi * k[..., None] * lanes))
    tones *= tones[..., :1].conj()
    points = np.arange(symbols, int(MAX_SPS * symbols))
    lines = np.sum(tones[..., points] + tones[..., -points].conj(), axis=1)
    best = np.argsort(-np.sum(abs(lines) ** 2, axis=0))[:CLOCKS_TRIED]
    return [(int(points[n]), -np.angle(lines[:, n]) / (2 * np.pi * points[n])) for n in best]


def _fitted(residual: Residual, error: Array) -> Proposal:
    """With a gain of its own in each band, since the driver filters it."""
    columns = residual.columns
    received = columns.project(columns.grid.banded(as_received(columns.parts, 0, error, residual.f_hz))).rest
    overlap, power = np.sum(received.conj() * residual.rest, axis=(1, 2)), np.sum(abs(received) ** 2, axis=(1, 2))
    gains = overlap / (power + 1e-3 * power.max())
    rounding = columns.grid.unbanded(columns.grid.banded(error) * gains[:, None, None])
    return Proposal((), float(2 * residual.weight @ (gains.conj() * overlap).real) - 2 * BANDS, rounding)


def find_rounding(residual: Residual) -> Proposal:
    """The step, then the clock, then the error of every sample."""
    grid, rows = residual.columns.grid, residual.launched.shape[1]
    if (
        residual.has_rounding
        or (residual.locked is not None and residual.locked < MIN_LOCKED)
        or grid.symbols > MAX_SYMBOLS
    ):
        return NOTHING
    sent = residual.columns.sent[0] * np.float32(np.sqrt(2 * rows))
    rest, points = (
        grid.unbanded(residual.rest * residual.is_lit[:, None, None])[0],
        fft.next_fast_len(int(SEARCH_SPS * grid.symbols)),
    )
    lanes, lefts = (np.array([_lanes(row, points) for row in spectra]) for spectra in (sent, rest))
    found = [
        _by_step(lane, left)
        for lane, left in zip(lanes.reshape(2 * rows, -1), lefts.reshape(2 * rows, -1), strict=True)
    ]
    k, scores = found[0][0], np.array([abs(sums) ** 2 for _, sums in found])
    # Neighbouring points share their noise where k is small, so a peak must stand out from its own surroundings.
    total = scores.sum(axis=0) / median_filter(scores.mean(axis=0), len(k) // 8, mode="nearest")
    if total.max() < MIN_SCORE:
        return NOTHING
    near_k = float(k[total.argmax()])
    own_k = k[np.argmax(scores * (abs(k / near_k - 1) < 0.05), axis=1)].reshape(rows, 2)
    trials = (
        _fitted(residual, np.array([[_error(sent[p], rest[p], near_k, count, late[p]) for p in range(rows)]]))
        for count, late in _clocks(lanes, lefts, own_k, grid.symbols)
    )
    return max(trials, key=lambda proposal: proposal.gain)
