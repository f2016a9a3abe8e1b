"""Re[G'G] for a Gaussian signal, from its spectrum alone: what can be known before there is a capture.

The nonlinear light from two places correlates as k(b) = integral rho(x) cos(x b) dx, where b is the dispersion
between them and rho the distribution of the phase mismatch x = (w1 - w)(w2 - w) over all mixing triples
(Sasai et al., J. Lightwave Technol. 41, 2023; Poggiolini, J. Lightwave Technol. 30, 2012).
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import fft
from scipy.interpolate import CubicSpline

from rxdsp.link import Array
from rxdsp.modulation import rrc_response
from rxdsp.ppe.link.fibre import MANAKOV
from rxdsp.ppe.link.layout import Layout

SUBCELLS = 8
OVERSAMPLING = 32
# Of the largest mismatch: where its density is worked out. That rises steeply towards 0.
KNOWN_SHARES = (np.arange(1, 97) / 96) ** 3


class Theory:
    """For frequencies up to `band` symbol rates, each weighted by `weight`, on the cells of `layout`.

    `margin` is the number of cells beyond each end of the link from which light may come.
    """

    def __init__(
        self,
        layout: Layout,
        baud_hz: float,
        roll_off: float,
        band: float,
        weight: Callable[[Array], Array] | None = None,
        margin: int = 0,
    ) -> None:
        self.layout, self.margin, self.to_rad = layout, margin, (2e-12 * math.pi * baud_hz) ** 2
        self.top = max((band + (1 + roll_off) / 2) ** 2 / 4, (1 + roll_off) ** 2 / 4)
        edges_km, beyond = layout.edges_km, np.arange(1, margin + 1)
        self._edges_km = np.r_[-edges_km[1] * beyond[::-1], edges_km, edges_km[-1] + np.diff(edges_km)[-1] * beyond]
        extent = np.ptp(layout.fibre.beta2_at(self._edges_km)) * self.to_rad + 12 / self.top
        count = fft.next_fast_len(int(2 * self.top * extent / math.pi) + 256)
        x = (np.arange(count) + 0.5) * (self.top / count)
        known = self.top * KNOWN_SHARES
        share = np.interp(np.log(x), np.log(known), _mismatch_density(self.top, roll_off, band, weight))
        share *= self.top / count
        table = fft.dct(share, n=OVERSAMPLING * count) / 2
        b = np.arange(len(table)) * (math.pi / (OVERSAMPLING * self.top))
        inside = b < 1.1 * extent
        self._kernel = CubicSpline(b[inside], table[inside], bc_type=((1, 0.0), "not-a-knot"))
        self.nodes = layout.nodes((band + (1 + roll_off) / 2) * baud_hz, 1)
        self._firsts = np.searchsorted(self.nodes.cell, np.arange(layout.size))

    def _by_cell(self, by_node: Array) -> Array:
        """The rows of (nodes, any), times each node's gamma dz, summed into (cells, any)."""
        return np.add.reduceat(by_node * self.nodes.phase_per_mw[:, None], self._firsts)

    def gram(self, polarisations: int) -> Array:
        """Re[G'G] per mW^2, for a field of unit power."""
        b = self.nodes.beta2 * self.to_rad
        gram = self._by_cell(self._by_cell(self._kernel(abs(b[:, None] - b))).T)
        return gram * (2 if polarisations == 1 else 0.75 * MANAKOV**2)

    def smearing(self) -> tuple[Array, Array]:
        """Edges of finer cells, and the matrix that takes the true power in them to the expected estimate.

        It is nearly the mean over each cell. The rest is the ringing from a step that lies inside a cell.
        """
        size, count = self.layout.size, len(self._edges_km) - 1
        fine_km = np.interp(np.arange(count * SUBCELLS + 1) / SUBCELLS, np.arange(count + 1), self._edges_km)
        inside = self.margin * SUBCELLS + np.arange(size * SUBCELLS)
        fine = self.layout.fibre.beta2_at(fine_km) * self.to_rad
        # A span with no dispersion has cells of no width, which the division below cannot take.
        fine += np.arange(len(fine)) * 1e-7 * (np.diff(fine) == 0).any()
        gram, cross = self.gram(1), self._cross(fine)
        cross[:, inside] -= gram.repeat(SUBCELLS, axis=1) / SUBCELLS
        smearing = np.linalg.solve(gram + 1e-7 * np.diag(np.diag(gram)), cross)
        smearing[np.arange(size).repeat(SUBCELLS), inside] += 1 / SUBCELLS
        return fine_km, smearing

    def _cross(self, fine: Array) -> Array:
        """Re[G'F] for the columns F of finer cells, with edges at the dispersions `fine`. In parts, to save memory."""
        primitive, b = self._kernel.antiderivative(), self.nodes.beta2[:, None] * self.to_rad
        parts = np.array_split(fine, 2 * SUBCELLS)
        cross = np.diff(np.hstack([self._by_cell(np.sign(part - b) * primitive(abs(part - b))) for part in parts]))
        cross *= (
            2
            / np.diff(fine)
            * np.pad(self.layout.phase_per_mw(1), self.margin, mode="edge").repeat(SUBCELLS)
            / SUBCELLS
        )
        return cross


def _mismatch_density(top: float, roll_off: float, band: float, weight: Callable[[Array], Array] | None) -> Array:
    """rho(|x|) = the integral of S(f + u) S(f + v) S(f + u + v) W(f) along the hyperbolas u v = +-x.

    At x = `top` KNOWN_SHARES. Frequencies are in symbol rates.
    """
    f, reach, branches = _triples(top, roll_off, band)
    kept = (weight(f) if weight else np.ones(len(f))) * (band / 48)
    return np.asarray(2 * reach * sum(np.mean(triples @ kept, axis=1) for triples in branches))


@lru_cache(2)
def _triples(top: float, roll_off: float, band: float) -> tuple[Array, Array, list[Array]]:
    """The frequencies f, each hyperbola's length in log u, and S S S as (x, u, f) on each of its four branches.

    Nearly all of a Theory's work, and the same for every set of cells.
    """
    x, f = top * KNOWN_SHARES, (np.arange(96) + 0.5) / 48 * band - band
    reach = np.log(np.maximum((1 + roll_off) / np.sqrt(x), 1))
    u = (np.sqrt(x)[:, None] * np.exp(np.outer(reach, (np.arange(32) + 0.5) / 32)))[..., None]
    branches = []
    for a, b in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
        v = b * x[:, None, None] / u
        triple = (
            rrc_response(f + a * u, roll_off) * rrc_response(f + v, roll_off) * rrc_response(f + a * u + v, roll_off)
        )
        branches.append(triple**2)
    return f, reach, branches
