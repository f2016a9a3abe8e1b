"""The columns of G: the paper's (8) and (9), with the link's lumped parts acting on the field and on the light."""

from collections.abc import Iterator
from itertools import accumulate, pairwise

import numpy as np
from scipy.ndimage import uniform_filter1d

from rxdsp import cores
from rxdsp.dsp import fourier
from rxdsp.jit import kernel
from rxdsp.link import Array
from rxdsp.ppe.model.layout import Nodes
from rxdsp.ppe.model.part import carried, mixed, ways_to_receiver
from rxdsp.ppe.model.propagation.grid import BANDS, BOX, Grid
from rxdsp.ppe.model.propagation.periodic import stretch_cuts
from rxdsp.ppe.model.propagation.stretch import FibreStretch

SLOW_BOXES = 21  # about 250 symbols
# One thread builds the whole cells that have about so many.
PIECE_NODES = 48


def _pieces(nodes: Nodes) -> Iterator[Nodes]:
    firsts = np.unique(np.searchsorted(nodes.cell, nodes.cell[::PIECE_NODES]))
    for first, last in pairwise([*firsts, len(nodes.cell)]):
        yield nodes.between(int(first), int(last))


def build_columns(grid: Grid, nodes: Nodes, sent: Array) -> tuple[Array, Array, Array]:
    """G, per mW in each cell, as (BANDS, cells, polarisations, bins); the phase that each gives `sent`; its power.

    The phases are (cells, chunks, boxes), each times the slow power, which is (chunks, boxes).
    """
    (chunks, rows, _), boxes = sent.shape, grid.points // BOX
    cells, field = int(nodes.cell[-1]) + 1, fourier.ifft(sent, norm="forward")
    columns = np.empty((BANDS, cells, rows, chunks * grid.width), np.complex64)
    phases, edges = np.empty((cells, chunks, boxes), np.float32), np.arange(boxes + 1) * sent.shape[2] // boxes
    fields = list(accumulate(nodes.parts, lambda before, part: carried([part], before, grid.period_f_hz), initial=sent))
    ways = ways_to_receiver(nodes.parts, rows, grid.period_f_hz) if nodes.parts else []

    def fill(piece: Nodes) -> None:
        for cell, column in enumerate(_columns(grid, piece, fields, ways), piece.cell[0]):
            grid.banded(column, out=columns[:, cell])
            _box_phase(field, fourier.ifft(column, norm="forward", overwrite_x=True), edges, phases[cell])

    cores.each(fill, _pieces(nodes))
    return columns, phases, _slow_power(field, edges)


def _columns(grid: Grid, piece: Nodes, fields: list[Array], ways: list[Array]) -> Iterator[Array]:
    """As received, from the `fields` behind none, one, ... and all of the parts. A cell may span several stretches."""
    begun: Array | None = None
    for first, last in pairwise(stretch_cuts(grid, piece)):
        passed, stretch = piece.parts_passed(first), FibreStretch(grid, piece.between(first, last), fields[0].shape)
        for cell, light in enumerate(stretch.columns(fields[passed]), stretch.first_cell):
            light = np.ascontiguousarray(mixed(ways[passed], light)) if ways else light
            begun = light if begun is None else begun + light
            if cell not in piece.cell[last : last + 1]:
                yield begun
                begun = None


def _slow_power(field: Array, edges: Array) -> Array:
    """The power in each box, smoothed over SLOW_BOXES.

    A frame's header may be brighter than its traffic, and a phase there takes more out of a column.
    """
    power = np.add.reduceat(np.sum(field.real**2 + field.imag**2, axis=1), edges[:-1], axis=1) / np.diff(edges)
    return np.asarray(np.maximum(uniform_filter1d(power, SLOW_BOXES, mode="wrap"), 0.1), np.float32)


@kernel
def _box_phase(field: Array, column: Array, edges: Array, out: Array) -> None:
    """Im(conj(field) column), summed over polarisations and averaged over the boxes between `edges`."""
    products = np.empty(field.shape[2], np.float32)
    for chunk in range(len(field)):
        products[:] = 0
        for row in range(field.shape[1]):
            a, g = field[chunk, row], column[chunk, row]
            for k in range(len(products)):
                products[k] += a[k].real * g[k].imag - a[k].imag * g[k].real
        for box in range(out.shape[1]):
            total = np.float32(0)
            for k in range(edges[box], edges[box + 1]):
                total += products[np.uint64(k)]
            out[chunk, box] = total / (edges[box + 1] - edges[box])
