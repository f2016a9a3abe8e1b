"""Cutting a profile on the axis into falling stretches, by dynamic programming (Bellman, Commun. ACM 4, 1961)."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from rxdsp.config.optics import Span
from rxdsp.fibre_types import G654, TYPES, beyond_1550_ps_nm_km
from rxdsp.link import Array
from rxdsp.ppe.model.layout import NEPERS_PER_DB

# The falls that are tried, in dB per ps/nm. Standard fibre has 0.012.
FALLS = np.r_[0, np.geomspace(0.002, 0.15, 48)]
# Losses, pumps and ringing leave a span this far from a plain exponential.
ROUGHNESS = 0.1
# In units of chi-square: what it costs to be an unlisted type, to be no type, and to lose unlike passive fibre.
OTHER_TYPE, NO_TYPE, ODD_LOSS = 6.0, 16.0, 16.0
DATASHEET_SHARE, LOSS_SIGMA_DB_PER_KM = 0.03, 0.04
MOST_PS_NM_KM = 1.3 * G654.range_ps_nm_km[1]
# Where the spans are not listed: what one more costs, and the longest.
ONE_MORE, LONGEST_KM = 30.0, 200.0


class Stretches:
    """A profile `power` +- `sigma` on cells of `cell_ps_nm`, and how well an exponential fits each stretch of it."""

    def __init__(self, power: Array, sigma: Array, cell_ps_nm: float, carrier_thz: float) -> None:
        rough = ROUGHNESS * maximum_filter1d(abs(uniform_filter1d(power, 3)), 3)
        self.power, self.weight = power, 1 / (sigma**2 + rough**2)
        self.cell_ps_nm, self.offset = cell_ps_nm, beyond_1550_ps_nm_km(carrier_thz)

    def _cells(self, length_km: float) -> Array:
        """How many a span that long may have."""
        return np.arange(1, min(int(MOST_PS_NM_KM * length_km / self.cell_ps_nm) + 2, len(self.power)) + 1)

    def _costs(self, priors: Array) -> Array:
        """The least of chi-square + `priors` (FALLS, cells) over FALLS, as (first cell, cells), less a constant.

        For the shape e, that is -(sum w p e)^2 / sum w e^2.
        """
        cells = priors.shape[1]
        weighted, weight = (
            sliding_window_view(np.pad(values, (0, cells - 1)), cells)
            for values in (self.weight * self.power, self.weight)
        )
        best = np.full(weight.shape, np.inf)
        for fall, prior in zip(FALLS, priors, strict=True):
            shape = np.exp(-NEPERS_PER_DB * fall * self.cell_ps_nm * np.arange(cells))
            overlap = np.maximum(np.cumsum(weighted * shape, axis=1), 0)
            best = np.minimum(best, prior - overlap**2 / np.cumsum(weight * shape**2, axis=1))
        return best

    def _span_priors(self, span: Span, mean_ps_nm_km: float) -> Array:
        """For a span of known length: its dispersion is as listed, or the link's mean, or else some type's."""
        ps_nm_km = self._cells(span.length_km) * self.cell_ps_nm / span.length_km
        usual = [(span.dispersion_ps_nm_km or mean_ps_nm_km, DATASHEET_SHARE * mean_ps_nm_km, 0.0)]
        usual += [(one.ps_nm_km + self.offset, np.ptp(one.range_ps_nm_km) / 4, OTHER_TYPE) for one in TYPES]
        costs = [cost + (ps_nm_km - centre) ** 2 / (sigma**2 + ps_nm_km[0] ** 2 / 4) for centre, sigma, cost in usual]
        loss = ((np.outer(FALLS, ps_nm_km) - 0.2) / LOSS_SIGMA_DB_PER_KM) ** 2
        return np.asarray(np.minimum(np.min(costs, axis=0), NO_TYPE) + np.minimum(loss, ODD_LOSS))

    def edges_of(self, spans: Sequence[Span]) -> list[int]:
        """The likeliest edges of these spans, from 0 to the number of cells."""
        size, choices = len(self.power), []
        mean_ps_nm_km = size * self.cell_ps_nm / sum(span.length_km for span in spans)
        tables = {span: self._costs(self._span_priors(span, mean_ps_nm_km)) for span in set(spans)}
        ahead = np.r_[np.full(size, np.inf), 0]
        for span in reversed(spans):
            cells = tables[span].shape[1]
            totals = tables[span] + sliding_window_view(
                np.pad(ahead[1:], (0, cells - 1), constant_values=np.inf), cells
            )
            ahead = np.r_[totals.min(axis=1), np.inf]
            choices.append(1 + totals.argmin(axis=1))
        edges = [0]
        for choice in reversed(choices):
            edges.append(edges[-1] + int(choice[edges[-1]]))
        return edges

    def edges(self) -> list[int]:
        """The likeliest edges of any number of spans, each of which falls as some type of fibre does."""
        size, cells = len(self.power), len(self._cells(LONGEST_KM))
        odd = [((FALLS * (one.ps_nm_km + self.offset) - one.db_per_km) / LOSS_SIGMA_DB_PER_KM) ** 2 for one in TYPES]
        table = self._costs(np.tile(ONE_MORE + np.minimum(np.min(odd, axis=0), ODD_LOSS)[:, None], cells))
        ahead, choice = np.r_[np.zeros(size + 1), np.full(cells, np.inf)], np.zeros(size, int)
        for first in reversed(range(size)):
            totals = table[first] + ahead[first + 1 : first + 1 + cells]
            ahead[first], choice[first] = totals.min(), 1 + totals.argmin()
        edges = [0]
        while edges[-1] < size:
            edges.append(edges[-1] + int(choice[edges[-1]]))
        return edges
