"""One period of a pattern through the link: stretch by stretch of plain fibre, in blocks that stay in cache."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy import fft

from rxdsp.link import Array, dispersion_phase_rad, phasor, spread_s
from rxdsp.modulation import fft_bins
from rxdsp.ppe.forward.batch import BatchFibre, batches, block_grid
from rxdsp.ppe.forward.grid import Grid
from rxdsp.ppe.link.layout import Layout, Nodes
from rxdsp.ppe.link.parts import as_received, carried

# A stretch ends before its blocks need a longer guard than this. They then keep the smallest size.
MAX_GUARD_SYMBOLS = 340


def period_f_hz(grid: Grid) -> Array:
    """The frequencies of a spectrum at two samples per symbol, in FFT order."""
    return np.asarray(fft_bins(2 * grid.symbols) * (grid.baud_hz / grid.symbols))


class FibreStretch:
    """Nodes with no lumped part between them. Spectra are (1, polarisations, bins), with all dispersion undone.

    The blocks are cut from the field as it is in the middle of the stretch, so their guards do not grow with the link.
    """

    def __init__(self, grid: Grid, nodes: Nodes, polarisations: int) -> None:
        self.first_cell, self._middle = int(nodes.cell[0]), (_middle(nodes.beta2), _middle(nodes.beta3))
        reach = float(np.ptp(nodes.beta2)) / 2
        blocks, self._guard = block_grid(reach, grid.baud_hz, grid.roll_off, grid.band, grid.reach_hz)
        local = Nodes(nodes.cell, nodes.beta2 - self._middle[0], nodes.beta3 - self._middle[1], nodes.phase_per_mw)
        self._grid, self._fibre = grid, BatchFibre(blocks, local, polarisations)

    def change(self, field: Array, power_mw: Array) -> Array:
        """What the split-step adds to the `field`."""
        return self._in_blocks(field, lambda blocks: self._fibre.split_step(blocks, power_mw))

    def light(self, field: Array, power_mw: Array) -> Array:
        """The first order of `change`: this stretch's share of G `power_mw`."""
        return self._in_blocks(field, lambda blocks: self._fibre.first_order(blocks, power_mw))

    def _in_blocks(self, spectrum: Array, propagated: Callable[[Array], Array]) -> Array:
        """What propagation adds to the period's overlapping blocks, joined without their guards (overlap-save)."""
        fibre, points, edge = _dispersion(self._grid, *self._middle), 2 * self._fibre.grid.symbols, 2 * self._guard
        field, pieces = fft.ifft(spectrum[0] * fibre, norm="forward"), []
        for starts in batches(np.arange(-edge, field.shape[1] - edge, points - 2 * edge), len(field)):
            blocks = field.take(starts[:, None] + np.arange(points), axis=1, mode="wrap").swapaxes(0, 1)
            blocks = fft.fft(blocks, norm="forward")
            pieces += list(fft.ifft(propagated(blocks) - blocks, norm="forward")[..., edge:-edge])
        added = fft.fft(np.concatenate(pieces, axis=1)[None, :, : field.shape[1]], norm="forward")
        return np.asarray(added * fibre.conj())


def _middle(values: Array) -> float:
    return float(values.min() + values.max()) / 2


@lru_cache(1)
def _dispersion(grid: Grid, beta2: float, beta3: float) -> Array:
    """The response of `beta2` ps^2 and `beta3` ps^3 at `period_f_hz`. A stretch is often asked several times."""
    return phasor(dispersion_phase_rad(period_f_hz(grid), beta2, beta3))


class PeriodicFibre:
    """Spectra are (1, polarisations, bins) at two samples per symbol. `finer` shortens the steps by its square.

    Stretches begin at each part, at each of `first_cells`, and wherever the dispersion calls for it.
    """

    def __init__(
        self, grid: Grid, layout: Layout, polarisations: int, finer: float = 1.0, first_cells: Sequence[int] = ()
    ) -> None:
        self._grid, self._polarisations, self._f_hz = grid, polarisations, period_f_hz(grid)
        self._nodes = nodes = layout.nodes(grid.reach_hz * finer, polarisations)
        guards = np.cumsum(abs(np.diff(nodes.beta2, prepend=nodes.beta2[0]))) * spread_s(0.5, grid.reach_hz)
        count = np.ceil(guards[-1] * grid.baud_hz / MAX_GUARD_SYMBOLS)
        by_dispersion = np.searchsorted(guards, guards[-1] * np.arange(1, count) / max(count, 1))
        by_cell = np.searchsorted(nodes.cell, first_cells)
        self._cuts = sorted({0, len(nodes.cell), *nodes.part_nodes, *by_cell.tolist(), *by_dispersion.tolist()})

    def _stretches(self) -> Iterator[tuple[int, FibreStretch]]:
        """Each with its first node."""
        for first, last in pairwise(self._cuts):
            yield first, FibreStretch(self._grid, self._nodes.between(first, last), self._polarisations)

    def _received(self, field: Array) -> Array:
        """From the last node, through the parts at the link's end and the receiver's undoing."""
        return as_received(self._nodes.parts, self._nodes.parts_passed(self._cuts[-1] - 1), field, self._f_hz)

    def walk(self, sent: Array) -> Iterator[tuple[FibreStretch, Array, int]]:
        """Each stretch, with the linear field in it and the number of parts that this has passed."""
        for node, stretch in self._stretches():
            sent = carried(self._nodes.parts_at(node), sent, self._f_hz)
            yield stretch, sent, self._nodes.parts_passed(node)

    def split_step(self, sent: Array, power_mw: Array) -> Array:
        """The spectrum as received. Its first order is the linear field + G `power_mw`."""
        for node, stretch in self._stretches():
            sent = carried(self._nodes.parts_at(node), sent, self._f_hz)
            sent = sent + stretch.change(sent, power_mw)
        return self._received(sent)

    def first_order(self, sent: Array, power_mw: Array) -> Array:
        """The linear field + G `power_mw`, as received."""
        total = sent
        for node, stretch in self._stretches():
            sent, total = (carried(self._nodes.parts_at(node), field, self._f_hz) for field in (sent, total))
            total = total + stretch.light(sent, power_mw)
        return self._received(total)

    def higher_orders(self, sent: Array, power_mw: Array) -> Array:
        """The split-step's spectrum less its first order."""
        return np.asarray(self.split_step(sent, power_mw) - self.first_order(sent, power_mw))
