"""One period of a pattern through the fibre, in blocks that stay in cache."""

from collections.abc import Callable

import numpy as np
from scipy import fft

from rxdsp.link import Array
from rxdsp.ppe.forward.batch import BatchFibre, batches, block_grid
from rxdsp.ppe.forward.grid import Grid
from rxdsp.ppe.link.layout import Layout


class PeriodicFibre:
    """Spectra are (1, polarisations, bins) at two samples per symbol. `finer` shortens the steps by its square."""

    def __init__(self, grid: Grid, layout: Layout, polarisations: int, finer: float = 1.0) -> None:
        blocks, self._guard = block_grid(layout, grid.baud_hz, grid.roll_off, grid.band, grid.reach_hz)
        self._fibre = BatchFibre(blocks, layout.nodes(grid.reach_hz * finer, polarisations), polarisations)

    def split_step(self, sent: Array, power_mw: Array) -> Array:
        """The spectrum after the link. Its first order is `sent` + G `power_mw`."""
        return np.asarray(sent + self._in_blocks(sent, lambda part: self._fibre.split_step(part, power_mw) - part))

    def higher_orders(self, sent: Array, power_mw: Array) -> Array:
        """The split-step's spectrum less `sent` + G `power_mw`."""
        fibre = self._fibre
        return self._in_blocks(sent, lambda part: fibre.split_step(part, power_mw) - fibre.first_order(part, power_mw))

    def _in_blocks(self, sent: Array, change: Callable[[Array], Array]) -> Array:
        """`change` of the period's overlapping blocks, joined without their guards (overlap-save)."""
        field, points, edge = fft.ifft(sent[0], norm="forward"), 2 * self._fibre.grid.symbols, 2 * self._guard
        pieces = []
        for starts in batches(np.arange(-edge, field.shape[1] - edge, points - 2 * edge), len(field)):
            blocks = field.take((starts[:, None] + np.arange(points)) % field.shape[1], axis=1).swapaxes(0, 1)
            pieces += list(fft.ifft(change(fft.fft(blocks, norm="forward")), norm="forward")[..., edge:-edge])
        return np.asarray(fft.fft(np.concatenate(pieces, axis=1)[None, :, : field.shape[1]], norm="forward"))
