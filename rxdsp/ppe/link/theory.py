"""Re[G'G] for a Gaussian signal, from its spectrum alone: what can be known before there is a capture.

The nonlinear light from two places correlates as k(b) = integral rho(x) cos(x b) dx, where b is the dispersion
between them and rho the distribution of the phase mismatch x = (w1 - w)(w2 - w) over all mixing triples
(Sasai et al., J. Lightwave Technol. 41, 2023; Poggiolini, J. Lightwave Technol. 30, 2012).
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, lru_cache
from itertools import product

import numpy as np
from scipy import fft
from scipy.interpolate import CubicSpline

from rxdsp.link import Array
from rxdsp.modulation import rrc_response
from rxdsp.ppe.link.fibre import MANAKOV
from rxdsp.ppe.link.filters import Passband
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
        filters = [part for part in layout.fibre.parts if isinstance(part, Passband)]
        self._filters_km, self.nodes = (
            [one.z_km for one in filters],
            layout.nodes((band + (1 + roll_off) / 2) * baud_hz, 1),
        )
        self._passed = np.searchsorted(self._filters_km, layout.z_km[self.nodes.cell])
        self._firsts = np.searchsorted(self.nodes.cell, np.arange(layout.size))

        @cache
        def kernel(first: int, second: int) -> CubicSpline:
            """Between the light from two places that have so many of the filters behind them."""

            def kept(f: Array) -> Array:
                cuts = [one.gain * one.response(f * baud_hz) for one in filters[first:] + filters[second:]]
                return np.asarray(np.prod([weight(f) if weight else np.ones(len(f)), *cuts], axis=0))

            return _kernel(self.top, extent, _mismatch_density(self.top, roll_off, band, kept))

        self._kernel = kernel

    def _pairs(self, passed: Array) -> Iterator[tuple[Array, Array, CubicSpline]]:
        """Groups of the nodes, and of other places that have `passed` so many filters, that share one kernel."""
        for first, second in product(np.unique(self._passed).tolist(), np.unique(passed).tolist()):
            yield (
                np.flatnonzero(self._passed == first),
                np.flatnonzero(passed == second),
                self._kernel(*sorted((first, second))),
            )

    def _by_cell(self, by_node: Array) -> Array:
        """The rows of (nodes, any), times each node's gamma dz, summed into (cells, any)."""
        return np.add.reduceat(by_node * self.nodes.phase_per_mw[:, None], self._firsts)

    def gram(self, polarisations: int) -> Array:
        """Re[G'G] per mW^2, for a field of unit power."""
        b, by_node = self.nodes.beta2 * self.to_rad, np.empty((len(self._passed), len(self._passed)))
        for rows, columns, kernel in self._pairs(self._passed):
            by_node[np.ix_(rows, columns)] = kernel(abs(b[rows, None] - b[columns]))
        gram = self._by_cell(self._by_cell(by_node).T)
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
        gram, cross = (
            self.gram(1),
            self._cross(fine, np.searchsorted(self._filters_km, (fine_km[1:] + fine_km[:-1]) / 2)),
        )
        cross[:, inside] -= gram.repeat(SUBCELLS, axis=1) / SUBCELLS
        smearing = np.linalg.solve(gram + 1e-7 * np.diag(np.diag(gram)), cross)
        smearing[np.arange(size).repeat(SUBCELLS), inside] += 1 / SUBCELLS
        return fine_km, smearing

    def _cross(self, fine: Array, passed: Array) -> Array:
        """Re[G'F] for the columns F of finer cells, which have `passed` so many filters.

        Their edges lie at the dispersions `fine`. In parts, to save memory.
        """
        b, cross = self.nodes.beta2[:, None] * self.to_rad, np.zeros((self.layout.size, len(passed)))
        for rows, columns, kernel in self._pairs(passed):
            primitive = kernel.antiderivative()
            for part in np.array_split(columns, min(2 * SUBCELLS, len(columns))):
                by_node, apart = np.zeros((len(b), len(part))), fine[part[0] : part[-1] + 2] - b[rows]
                by_node[rows] = np.diff(np.sign(apart) * primitive(abs(apart)))
                cross[:, part] += self._by_cell(by_node)
        cross *= (
            2
            / np.diff(fine)
            * np.pad(self.layout.phase_per_mw(1), self.margin, mode="edge").repeat(SUBCELLS)
            / SUBCELLS
        )
        return cross


def _kernel(top: float, extent: float, density: Array) -> CubicSpline:
    """k(b) up to `extent`, by a cosine transform of the `density` that `_mismatch_density` gives."""
    count = fft.next_fast_len(int(2 * top * extent / math.pi) + 256)
    share = np.interp(np.log((np.arange(count) + 0.5) / count), np.log(KNOWN_SHARES), density) * (top / count)
    table = fft.dct(share, n=OVERSAMPLING * count) / 2
    b = np.arange(len(table)) * (math.pi / (OVERSAMPLING * top))
    inside = b < 1.1 * extent
    return CubicSpline(b[inside], table[inside], bc_type=((1, 0.0), "not-a-knot"))


def _mismatch_density(top: float, roll_off: float, band: float, weight: Callable[[Array], Array]) -> Array:
    """rho(|x|) = the integral of S(f + u) S(f + v) S(f + u + v) W(f) along the hyperbolas u v = +-x.

    At x = `top` KNOWN_SHARES. Frequencies are in symbol rates.
    """
    f, reach, branches = _triples(top, roll_off, band)
    kept = weight(f) * (band / 48)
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
