"""The fibre of `propagate` for a batch of short blocks, a block and polarisation to each vector lane.

It gives the split-step solution, and applies G and its adjoint without ever holding G. It knows no lumped parts:
periodic.py applies those between stretches of fibre.
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy import fft

from rxdsp.link import Array, dispersion_phase_rad, phasor, spread_s
from rxdsp.modulation import fft_bins
from rxdsp.ppe.forward import vectors
from rxdsp.ppe.forward.grid import BANDS, BOX, Grid, oversampling
from rxdsp.ppe.forward.kernels import batch_kernels
from rxdsp.ppe.forward.propagate import mean_phase
from rxdsp.ppe.forward.vectors import LANES
from rxdsp.ppe.link.layout import Nodes

MIN_POINTS = 8192
MIN_GUARDS = 7


class BatchFibre:
    """Spectra are (blocks, polarisations, bins) at two samples per symbol, with at most LANES rows in all."""

    def __init__(self, grid: Grid, nodes: Nodes, polarisations: int) -> None:
        self.grid, self.nodes, self.points = grid, nodes, 1 << (grid.points - 1).bit_length()
        self._kernels = batch_kernels()
        self._mean, self._other = np.float32(mean_phase(polarisations)), np.float32(polarisations - 1)
        self._twiddles, bins = vectors.twiddles(self.points), vectors.bins(self.points)
        self._places = np.argsort(bins % self.points)[fft_bins(2 * grid.symbols)]
        band = (bins - grid.band_bins[0, 0]) // grid.width
        self._band = np.where((band >= 0) & (band < BANDS), band, -1).astype(np.int8)
        f_hz = bins * (grid.baud_hz / grid.symbols)
        dispersion = lru_cache(None)(lambda beta2, beta3: phasor(dispersion_phase_rad(f_hz, beta2, beta3)))
        steps = np.diff(nodes.beta2, prepend=0).round(7), np.diff(nodes.beta3, prepend=0).round(9)
        self._steps = [dispersion(*step) for step in zip(*steps, strict=True)]
        self._undo = dispersion(-nodes.beta2[-1], -nodes.beta3[-1])

    def _packed(self, spectra: Array) -> Array:
        """As vectors.py lays them out, on more points, so that the cubic term has room."""
        rows, packed = spectra.reshape(-1, spectra.shape[-1]).T, vectors.zeros(self.points)
        packed[self._places, 0, : rows.shape[1]], packed[self._places, 1, : rows.shape[1]] = rows.real, rows.imag
        return packed

    def _unpacked(self, packed: Array, shape: tuple[int, ...]) -> Array:
        """Spectra of that `shape`."""
        return vectors.as_rows(packed[self._places, :, : shape[0] * shape[1]]).reshape(shape)

    def _cubic_terms(self, sent: Array) -> Iterator[tuple[Array, Array, np.complex64]]:
        """At each node: the spectrum of N[D A], the dispersion D, and the factor that makes it a column."""
        wide, work, fibre = self._packed(sent), vectors.zeros(self.points), np.ones(self.points, np.complex64)
        for step, phase_per_mw in zip(self._steps, self.nodes.phase_per_mw, strict=True):
            fibre *= step
            self._kernels.cubic_spectrum(wide, fibre, self._mean, self._other, self._twiddles, work)
            yield work, fibre, np.complex64(1j * phase_per_mw / self.points)

    def split_step(self, sent: Array, power_mw: Array) -> Array:
        """The spectra after the link, undone by the receiver: one Kerr phase at each node, from its cell's power."""
        wide, scale = self._packed(sent), np.float32(1 / self.points)
        kicks = (self.nodes.phase_per_mw * power_mw[self.nodes.cell]).astype(np.float32)
        for step, kick in zip(self._steps, kicks, strict=True):
            self._kernels.kerr_step(wide, step, kick, self._mean, self._other, scale, self._twiddles)
        return np.asarray(self._unpacked(wide, sent.shape) * self._undo[self._places])

    def first_order(self, sent: Array, power_mw: Array) -> Array:
        """A + G p: the paper's (5) and (7)."""
        total = self._packed(sent)
        for node, (term, fibre, factor) in enumerate(self._cubic_terms(sent)):
            self._kernels.add_back(term, fibre, np.complex64(factor * power_mw[self.nodes.cell[node]]), total)
        return self._unpacked(total, sent.shape)

    def correlate(self, sent: Array, data: Array) -> Array:
        """G'y per mW as (blocks, BANDS, cells), for spectra y = `data` that are shaped like `sent`."""
        nodes, sums, seen = self.nodes, vectors.zeros(int(self.nodes.cell[-1]) + 1, BANDS), self._packed(data)
        for node, (term, fibre, factor) in enumerate(self._cubic_terms(sent)):
            self._kernels.add_overlap(term, fibre * factor.conjugate(), seen, self._band, sums[nodes.cell[node]])
        lanes = (sums[:, :, 0] + 1j * sums[:, :, 1].astype(float)).T[: sent.shape[0] * sent.shape[1]]
        return np.asarray(lanes.reshape(*sent.shape[:2], BANDS, -1).sum(axis=1))


def block_grid(beta2: float, baud_hz: float, roll_off: float, band: float, reach_hz: float) -> tuple[Grid, int]:
    """A block's grid, and the guard in symbols at each end where treating it as periodic mixes the wrong symbols.

    Frequencies `reach_hz` apart walk that far past each other in a dispersion of `beta2` ps^2.
    """
    guard = math.ceil(spread_s(beta2, reach_hz) * baud_hz) + 16
    ratio = oversampling(roll_off, band)
    points = max(MIN_POINTS, 1 << math.ceil(math.log2(MIN_GUARDS * guard * ratio)))
    return Grid(BOX * fft.prev_fast_len(int(points / ratio / BOX)), baud_hz, roll_off, band), guard


def batches(starts: Array, polarisations: int) -> list[Array]:
    """The blocks' first samples, in groups that fill the vector lanes."""
    return np.split(starts, range(LANES // polarisations, len(starts), LANES // polarisations))
