"""A stretch of plain fibre, for fields that repeat: in overlapping blocks that stay in cache (overlap-save)."""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np

from rxdsp import cores
from rxdsp.dsp.frontend.fibre_response import fibre_response
from rxdsp.dsp.overlap_save import Spectra, flattened
from rxdsp.dsp.vector import layout
from rxdsp.dsp.vector.layout import LANES
from rxdsp.dsp.vector.plan import plan
from rxdsp.link import Array
from rxdsp.ppe.model.layout import Nodes
from rxdsp.ppe.model.propagation.batch import BatchFibre
from rxdsp.ppe.model.propagation.grid import Grid, fast_points, guard_symbols

# The most points that one block adds to the field, unless its guards call for more. A batch then fits a cache of 1 MB.
HOP_POINTS, MIN_GUARDS = 5600, 8
# A block or its spectrum that ended abruptly would ring further than any guard. In points, and in symbol rates.
FADE_POINTS, FADE_BAND = 24, 0.3


def _middle(values: Array) -> float:
    return float(values.min() + values.max()) / 2


@lru_cache(2)
def _dispersion(grid: Grid, beta2: float, beta3: float) -> tuple[Array, Array]:
    """The response of `beta2` ps^2 and `beta3` ps^3, and its inverse. A stretch is often asked several times."""
    response = fibre_response(grid.period_f_hz, beta2, beta3)
    return response, response.conj()


@lru_cache(8)
def _low_pass(points: int, per_symbol: float) -> Array:
    """As `Spectra.write` takes it. It cuts only aliases."""
    to_edge = (0.5 - abs(plan(points).bins) / points) * per_symbol
    return np.asarray(np.sin(np.pi / 2 * np.minimum(to_edge / FADE_BAND, 1)) ** 2, np.complex64)


class FibreStretch:
    """Nodes with no lumped part between them. Spectra have that `shape`, (chunks, polarisations, bins).

    They have all dispersion undone. The blocks are cut from the field as it is in the middle of the stretch, so their
    guards do not grow with the link. There are as many as fill the lanes.
    """

    def __init__(self, grid: Grid, nodes: Nodes, shape: tuple[int, ...]) -> None:
        (chunks, rows, _), self._grid, self._shape = shape, grid, (*shape[:2], grid.points)
        self.first_cell, self._middle = int(nodes.cell[0]), (_middle(nodes.beta2), _middle(nodes.beta3))
        per_symbol, each = grid.points / grid.symbols, LANES // rows
        guard = math.ceil(per_symbol * guard_symbols(float(np.ptp(nodes.beta2)) / 2, grid.baud_hz, grid.reach_hz))
        batches = math.ceil(chunks * grid.points / max(HOP_POINTS, MIN_GUARDS * guard) / each)
        hop = math.ceil(grid.points / math.ceil(batches * each / chunks))
        self._points = fast_points(hop + 2 * (guard + FADE_POINTS))
        self._edge = (self._points - hop) // 2
        hop, row = self._points - 2 * self._edge, np.arange(chunks * rows).reshape(chunks, 1, rows)
        starts = np.minimum(np.arange(0, grid.points, hop), grid.points - hop)[:, None]
        self._sources, self._targets = (
            _in_batches(starts + row * length) for length in (grid.points + 2 * self._edge, grid.points)
        )
        local = Nodes(nodes.cell, nodes.beta2 - self._middle[0], nodes.beta3 - self._middle[1], nodes.phase_per_mw)
        self._fibre = BatchFibre(self._points, per_symbol * grid.baud_hz / self._points, local, rows)
        self._places, self._low_pass = np.arange(self._points), _low_pass(self._points, per_symbol)

    def change(self, field: Array, power_mw: Array) -> Array:
        """What the split-step adds to the `field`."""
        return self._in_blocks(field, lambda wide: self._fibre.change(wide, power_mw, self._places))

    def light(self, field: Array, power_mw: Array) -> Array:
        """The first order of `change`: this stretch's share of G `power_mw`."""
        return self._in_blocks(field, lambda wide: self._fibre.light(wide, power_mw, self._places))

    def columns(self, field: Array) -> Iterator[Array]:
        """Its share of the column of each of its cells, from `first_cell` on."""
        stream, blocks = self._stream(field), Spectra(self._points)
        by_batch = [self._fibre.columns(self._blocks(stream, starts).batch, self._places) for starts in self._sources]
        for lights in zip(*by_batch, strict=True):
            added = layout.empty(self._shape, np.complex64)
            for light, targets in zip(lights, self._targets, strict=True):
                blocks.write(added.reshape(-1), targets, self._edge, self._low_pass, light)
            yield self._spectrum(added)

    def _in_blocks(self, field: Array, propagated: Callable[[Array], Array]) -> Array:
        stream, added = self._stream(field), layout.empty(self._shape, np.complex64)

        def work(starts: Array) -> tuple[Spectra, Array]:
            blocks = self._blocks(stream, starts)
            return blocks, propagated(blocks.batch)

        # In order, since the last block of a row overlaps the one before.
        for (blocks, light), targets in zip(cores.each(work, self._sources), self._targets, strict=True):
            blocks.write(added.reshape(-1), targets, self._edge, self._low_pass, light)
        return self._spectrum(added)

    def _stream(self, field: Array) -> Array:
        """The field in the middle of the stretch over the points of a block, with each row wrapped round."""
        there = field * (_dispersion(self._grid, *self._middle)[0] * np.float32(1 / self._points))
        there = self._grid.to_time(self._grid.widen(there))
        return flattened(np.pad(there, ((0, 0), (0, 0), (self._edge, self._edge)), mode="wrap"))

    def _blocks(self, stream: Array, starts: Array) -> Spectra:
        """Their Fourier coefficients."""
        blocks = Spectra(self._points)
        blocks.read(stream, starts, FADE_POINTS)
        return blocks

    def _spectrum(self, added: Array) -> Array:
        """Of the joined blocks."""
        spectrum = self._grid.narrow(self._grid.to_spectrum(added))
        spectrum *= _dispersion(self._grid, *self._middle)[1]
        return spectrum if self._grid.is_modelled.all() else np.asarray(spectrum * self._grid.modelled_bins)


def _in_batches(starts: Array) -> Array:
    """From (chunks, blocks, polarisations) to (batches, LANES). The last block fills the last batch."""
    blocks = starts.reshape(-1, starts.shape[-1])
    return np.pad(blocks, ((0, -len(blocks) % (LANES // blocks.shape[1])), (0, 0)), mode="edge").reshape(-1, LANES)
