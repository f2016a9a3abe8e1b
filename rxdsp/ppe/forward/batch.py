"""The fibre of `propagate` for a batch of short blocks, a block and polarisation to each vector lane.

It gives the split-step solution, and applies G and its adjoint without ever holding G.
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy import fft

from rxdsp.jit import kernel
from rxdsp.link import Array, dispersion_phase_rad, phasor, spread_s
from rxdsp.modulation import fft_bins
from rxdsp.ppe.forward import simd, vector_fft
from rxdsp.ppe.forward.grid import BANDS, BOX, Grid, oversampling
from rxdsp.ppe.forward.propagate import mean_phase
from rxdsp.ppe.forward.simd import LANES, conj, load, power, store, swapped
from rxdsp.ppe.link.layout import Layout, Nodes

MIN_POINTS = 8192
MIN_GUARDS = 7


class BatchFibre:
    """Spectra are (blocks, polarisations, bins) at two samples a symbol, with at most LANES rows in all."""

    def __init__(self, grid: Grid, nodes: Nodes, polarisations: int) -> None:
        self.grid, self.nodes, self.points = grid, nodes, 1 << (grid.points - 1).bit_length()
        self._mean, self._other = np.float32(mean_phase(polarisations)), np.float32(polarisations - 1)
        self._twiddles, bins = vector_fft.twiddles(self.points), vector_fft.bins(self.points)
        self._places = np.argsort(bins % self.points)[fft_bins(2 * grid.symbols)]
        band = (bins - grid.band_bins[0, 0]) // grid.width
        self._band = np.where((band >= 0) & (band < BANDS), band, -1).astype(np.int8)
        f_hz = bins * (grid.baud_hz / grid.symbols)
        dispersion = lru_cache(None)(lambda beta2, beta3: phasor(dispersion_phase_rad(f_hz, beta2, beta3)))
        steps = np.diff(nodes.beta2, prepend=0).round(7), np.diff(nodes.beta3, prepend=0).round(9)
        self._steps = [dispersion(*step) for step in zip(*steps, strict=True)]
        self._undo = dispersion(-nodes.beta2[-1], -nodes.beta3[-1])

    def _packed(self, spectra: Array) -> Array:
        rows, vectors = spectra.reshape(-1, spectra.shape[-1]).T, simd.zeros(self.points)
        vectors[self._places, 0, : rows.shape[1]], vectors[self._places, 1, : rows.shape[1]] = rows.real, rows.imag
        return vectors

    def _unpacked(self, vectors: Array, shape: tuple[int, ...]) -> Array:
        rows = vectors[self._places, :, : shape[0] * shape[1]]
        return np.ascontiguousarray(rows.transpose(2, 0, 1)).view(np.complex64).reshape(shape)

    def _cubic_terms(self, sent: Array) -> Iterator[tuple[Array, Array, np.complex64]]:
        """At each node: the spectrum of N[D A], the dispersion D, and the factor that makes it a column."""
        wide, work, fibre = self._packed(sent), simd.zeros(self.points), np.ones(self.points, np.complex64)
        for step, phase_per_mw in zip(self._steps, self.nodes.phase_per_mw, strict=True):
            fibre *= step
            _cubic_spectrum(wide, fibre, self._mean, self._other, self._twiddles, work)
            yield work, fibre, np.complex64(1j * phase_per_mw / self.points)

    def split_step(self, sent: Array, power_mw: Array) -> Array:
        wide, scale = self._packed(sent), np.float32(1 / self.points)
        kicks = (self.nodes.phase_per_mw * power_mw[self.nodes.cell]).astype(np.float32)
        for step, kick in zip(self._steps, kicks, strict=True):
            _kerr_step(wide, step, kick, self._mean, self._other, scale, self._twiddles)
        return np.asarray(self._unpacked(wide, sent.shape) * self._undo[self._places])

    def first_order(self, sent: Array, power_mw: Array) -> Array:
        """A + G p."""
        total = self._packed(sent)
        for cell, (term, fibre, factor) in zip(self.nodes.cell, self._cubic_terms(sent), strict=True):
            _add_back(term, fibre, np.complex64(factor * power_mw[cell]), total)
        return self._unpacked(total, sent.shape)

    def correlate(self, sent: Array, data: Array) -> Array:
        """G'y in each band, as (BANDS, cells)."""
        packed, sums = self._packed(data), simd.zeros(int(self.nodes.cell[-1]) + 1, BANDS)
        for cell, (term, fibre, factor) in zip(self.nodes.cell, self._cubic_terms(sent), strict=True):
            _add_overlap(term, fibre * factor.conjugate(), packed, self._band, sums[cell])
        return np.asarray(sums.sum(axis=-1, dtype=float) @ [1, 1j]).T


def block_grid(layout: Layout, baud_hz: float, roll_off: float, band: float, reach_hz: float) -> tuple[Grid, int]:
    """A block's grid, and the guard in symbols at each end where treating it as periodic mixes the wrong symbols.

    Frequencies `reach_hz` apart walk that far past each other along the link.
    """
    guard = math.ceil(spread_s(float(np.abs(layout.fibre.beta2).max()), reach_hz) * baud_hz) + 16
    ratio = oversampling(roll_off, band)
    points = max(MIN_POINTS, 1 << math.ceil(math.log2(MIN_GUARDS * guard * ratio)))
    return Grid(BOX * fft.prev_fast_len(int(points / ratio / BOX)), baud_hz, roll_off, band), guard


def batches(starts: Array, polarisations: int) -> list[Array]:
    return np.split(starts, range(LANES // polarisations, len(starts), LANES // polarisations))


@kernel
def _cubic_spectrum(wide: Array, fibre: Array, mean: np.float32, other: np.float32, table: Array, out: Array) -> None:
    vector_fft.inverse(wide, fibre, table, out)
    for n in range(len(out)):
        x = load(out, n)
        store(out, n, x * (power(x) + swapped(power(x)) * other - mean))
    vector_fft.forward(out, table)


@kernel
def _kerr_step(
    wide: Array, step: Array, kick: np.float32, mean: np.float32, other: np.float32, scale: np.float32, table: Array
) -> None:
    """Disperse, then turn by exp(j kick (|x|^2 - mean)), whose series is taken to the sixth order."""
    vector_fft.inverse(wide, step, table, wide)
    for n in range(len(wide)):
        x = load(wide, n)
        phase = (power(x) + swapped(power(x)) * other - mean) * kick
        square = phase * phase
        cos = 1 - square * (1 / 2 - square * (1 / 24 - square * (1 / 720)))
        sin = phase * (1 - square * (1 / 6 - square * (1 / 120)))
        store(wide, n, x * ((cos + sin * 1j) * scale))
    vector_fft.forward(wide, table)


@kernel
def _add_back(term: Array, fibre: Array, factor: np.complex64, total: Array) -> None:
    for n in range(len(total)):
        store(total, n, load(total, n) + load(term, n) * (np.conj(fibre[n]) * factor))


@kernel
def _add_overlap(term: Array, weight: Array, data: Array, band: Array, sums: Array) -> None:
    for n in range(len(term)):
        if band[n] >= 0:
            store(sums, band[n], load(sums, band[n]) + conj(load(term, n)) * load(data, n) * weight[n])
