"""Re[G'G] for a Gaussian signal, from its spectrum alone: what can be known before there is a capture.

The nonlinear light from two places correlates as k(b) = integral rho(x) cos(x b) dx, where b is the dispersion
between them and rho the distribution of the phase mismatch x = (w1 - w)(w2 - w) over all mixing triples
(Sasai et al., J. Lightwave Technol. 41, 2023; Poggiolini, J. Lightwave Technol. 30, 2012).
"""

import math
from collections.abc import Callable
from functools import cache, lru_cache
from itertools import product

import numpy as np
from scipy import fft
from scipy.interpolate import CubicSpline

from rxdsp.jit import kernel
from rxdsp.link import Array
from rxdsp.modulation import rrc_response
from rxdsp.ppe.model.fibre import MANAKOV
from rxdsp.ppe.model.layout import NARROWED_REACH, Layout

SUBCELLS = 8
OVERSAMPLING = 32
# Of the largest mismatch: where its density is worked out. That rises steeply towards 0.
KNOWN_SHARES = (np.arange(1, 97) / 96) ** 3


class Theory:
    """For frequencies up to `band` symbol rates, each weighted by `weight`, on the cells of `layout`.

    `margin` is the number of cells beyond each end of the link from which light may come. A band that
    `is_narrowed` has the nodes that streaming gives it.
    """

    def __init__(
        self,
        layout: Layout,
        baud_hz: float,
        roll_off: float,
        band: float,
        weight: Callable[[Array], Array] | None = None,
        margin: int = 0,
        is_narrowed: bool = False,
    ) -> None:
        self.layout, self.margin, self.to_rad = layout, margin, (2e-12 * math.pi * baud_hz) ** 2
        self.top = max((band + (1 + roll_off) / 2) ** 2 / 4, (1 + roll_off) ** 2 / 4)
        edges_km, beyond = layout.edges_km, np.arange(1, margin + 1)
        self._edges_km = np.r_[-edges_km[1] * beyond[::-1], edges_km, edges_km[-1] + np.diff(edges_km)[-1] * beyond]
        extent = np.ptp(layout.fibre.beta2_at(self._edges_km)) * self.to_rad + 12 / self.top
        filters = layout.fibre.filters
        self._filters_km, self.nodes = (
            [one.z_km for one in filters],
            layout.nodes((band + (1 + roll_off) / 2) * baud_hz * (NARROWED_REACH if is_narrowed else 1), 1),
        )
        self._passed = np.searchsorted(self._filters_km, layout.z_km[self.nodes.cell])
        self._firsts = np.searchsorted(self.nodes.cell, np.arange(layout.size))

        @cache
        def correlation(first: int, second: int) -> CubicSpline:
            """Between the light from two places that have so many of the filters behind them."""

            def kept(f: Array) -> Array:
                cuts = [one.gain * one.response(f * baud_hz) for one in filters[first:] + filters[second:]]
                return np.asarray(np.prod([weight(f) if weight else np.ones(len(f)), *cuts], axis=0))

            return _correlation(self.top, extent, _mismatch_density(self.top, roll_off, band, kept))

        self._correlation = correlation

    def _with_cells(self, places: Array, passed: Array, integrated: bool = False) -> Array:
        """The sum over each cell's nodes of gamma dz k(b - the node's), as (cells, `places` b).

        The places have `passed` so many filters. With `integrated` it is the integral of k from 0.
        """
        nodes, sums = self.nodes, np.zeros((self.layout.size, len(places)))
        for first, second in product(np.unique(self._passed).tolist(), np.unique(passed).tolist()):
            mine, theirs, spline = self._passed == first, passed == second, self._correlation(*sorted((first, second)))
            pieces, part = (spline.antiderivative() if integrated else spline).c, np.zeros((len(sums), theirs.sum()))
            step, weights = float(spline.x[1]), nodes.phase_per_mw[mine]
            own = nodes.cell[mine], nodes.beta2[mine] * self.to_rad / step, weights
            scaled = np.ascontiguousarray(pieces.T * step ** np.arange(len(pieces))[::-1])
            _add_spline(scaled, -1.0 if integrated else 1.0, *own, places[theirs] / step, part)
            sums[:, theirs] += part
        return sums

    def gram(self, polarisations: int) -> Array:
        """Re[G'G] per mW^2, for a field of unit power."""
        by_node = self._with_cells(self.nodes.beta2 * self.to_rad, self._passed)
        gram = np.add.reduceat(by_node * self.nodes.phase_per_mw, self._firsts, axis=1)
        return np.asarray(gram * (2 if polarisations == 1 else 0.75 * MANAKOV**2))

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

        Their edges lie at the dispersions `fine`.
        """
        cross = np.empty((self.layout.size, len(passed)))
        for count in np.unique(passed):
            cells = np.flatnonzero(passed == count)
            edges = fine[cells[0] : cells[-1] + 2]
            cross[:, cells] = np.diff(self._with_cells(edges, np.full(len(edges), count), integrated=True))
        cross *= (
            2
            / np.diff(fine)
            * np.pad(self.layout.phase_per_mw(1), self.margin, mode="edge").repeat(SUBCELLS)
            / SUBCELLS
        )
        return cross


@kernel
def _add_spline(
    pieces: Array, parity: float, cell: Array, at: Array, weights: Array, places: Array, sums: Array
) -> None:
    """sums[cell[n], m] += weights[n] s(places[m] - at[n]), with s(-x) = parity s(x).

    Row k of `pieces` has the coefficients of s(k + x) for x from 0 to 1, the highest power first.
    """
    for n in range(len(at)):
        row = sums[cell[n]]
        for m in range(len(places)):
            apart = abs(places[m] - at[n])
            piece, value = np.uint64(min(apart, len(pieces) - 1)), 0.0
            for power in range(pieces.shape[1]):
                value = value * (apart - piece) + pieces[piece, np.uint64(power)]
            row[m] += weights[n] * value * (parity if places[m] < at[n] else 1.0)


def _correlation(top: float, extent: float, density: Array) -> CubicSpline:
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
