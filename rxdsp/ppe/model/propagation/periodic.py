"""One period of a pattern through the link, stretch by stretch of plain fibre."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from rxdsp.link import Array, spread_s
from rxdsp.ppe.model.layout import Layout, Nodes
from rxdsp.ppe.model.part import as_received, carried
from rxdsp.ppe.model.propagation.grid import Grid
from rxdsp.ppe.model.propagation.stretch import FibreStretch

# A stretch ends before its blocks need a longer guard than this. Cutting them anew costs as much as ten nodes.
MAX_GUARD_SYMBOLS = 170


def stretch_cuts(grid: Grid, nodes: Nodes, first_cells: Sequence[int] = ()) -> list[int]:
    """The first node of each stretch, and the end. Parts, `first_cells` and the dispersion call for a cut."""
    guards = np.cumsum(abs(np.diff(nodes.beta2, prepend=nodes.beta2[0]))) * spread_s(0.5, grid.reach_hz)
    count = np.ceil(guards[-1] * grid.baud_hz / MAX_GUARD_SYMBOLS)
    by_dispersion = np.searchsorted(guards, guards[-1] * np.arange(1, count) / max(count, 1))
    cuts = np.r_[0, len(guards), nodes.part_nodes, np.searchsorted(nodes.cell, first_cells), by_dispersion]
    return sorted({int(cut) for cut in np.clip(cuts, 0, len(guards))})


class PeriodicFibre:
    """Spectra are (1, polarisations, bins) at two samples per symbol. `finer` shortens the steps by its square.

    A stretch begins at each of `first_cells`.
    """

    def __init__(
        self, grid: Grid, layout: Layout, polarisations: int, finer: float = 1.0, first_cells: Sequence[int] = ()
    ) -> None:
        self._grid, self._shape, self._f_hz = grid, (1, polarisations, 2 * grid.symbols), grid.period_f_hz
        self._nodes = grid.nodes(layout, polarisations, finer)
        self._cuts = stretch_cuts(grid, self._nodes, first_cells)

    def _stretches(self) -> Iterator[tuple[int, FibreStretch]]:
        """Each with its first node."""
        for first, last in pairwise(self._cuts):
            yield first, FibreStretch(self._grid, self._nodes.between(first, last), self._shape)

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
