"""The nonlinear fibre, seen from the transmitter, for a batch of short blocks: a block and polarisation to each lane.

With the link's dispersion D taken out, a field of unit power obeys

    dA/dz = j gamma P(z) D(z)^-1 N[D(z) A],   N[A] = (|A|^2 - c) A,

where |A|^2 sums over polarisations, and c, 2 for one and 3/2 for two, removes the mean phase. These are
equations (1), (9) and (16) of Sasai et al., J. Lightwave Technol. 42, 2024, conjugated (docs/conventions.md). It
knows no lumped parts: periodic.py applies those between stretches of fibre.
"""

from collections.abc import Iterator
from functools import cache, cached_property, lru_cache
from importlib import import_module
from types import ModuleType

import numpy as np

from rxdsp.dsp.frontend.fibre_response import fibre_response
from rxdsp.dsp.vector import layout, plain
from rxdsp.dsp.vector.choice import vector_kernels
from rxdsp.dsp.vector.plan import plan
from rxdsp.link import Array
from rxdsp.ppe.model.layout import Nodes


def mean_phase(polarisations: int) -> float:
    """c in N[A] = (|A|^2 - c) A: 2 in the paper's (9), and 3/2 in its (16)."""
    return 2.0 if polarisations == 1 else 1.5


@cache
def fibre_kernels() -> ModuleType:
    """vector_kernels.py, or its twin where vector registers cannot be used."""
    return import_module(f"rxdsp.ppe.model.propagation.{'plain' if vector_kernels() is plain else 'vector'}_kernels")


@lru_cache(32)
def _dispersion(points: int, bin_hz: float, beta2: float, beta3: float) -> Array:
    """At the places of a batch's spectrum. Few of a link's steps differ."""
    return fibre_response(plan(points).bins * bin_hz, beta2, beta3)


class BatchFibre:
    """Spectra are batches of Fourier coefficients on `points`, which are `bin_hz` apart, in the order of their plan.

    Threads may share it.
    """

    def __init__(self, points: int, bin_hz: float, nodes: Nodes, polarisations: int) -> None:
        self.points, self.nodes, self._plan = points, nodes, plan(points)
        self._fft, self._kernels = vector_kernels(), fibre_kernels()
        self._mean, self._other = np.float32(mean_phase(polarisations)), np.float32(polarisations - 1)
        steps = np.diff(nodes.beta2, prepend=0).round(7), np.diff(nodes.beta3, prepend=0).round(9)
        self._steps = [_dispersion(points, bin_hz, *step) for step in zip(*steps, strict=True)]
        self._undo = _dispersion(points, bin_hz, -nodes.beta2[-1], -nodes.beta3[-1])
        self._factors = (1j * nodes.phase_per_mw / points).astype(np.complex64)

    def places(self, bins: Array) -> Array:
        """Where these signed bins lie in a spectrum."""
        return np.asarray(self._plan.places[bins])

    def _cubic_terms(self, wide: Array) -> Iterator[tuple[int, Array, Array]]:
        """At each node: its index, `points` times the spectrum of N[D A], and the dispersion D."""
        work, fibre = layout.empty(wide.shape, np.float32), np.ones(self.points, np.complex64)
        for node, step in enumerate(self._steps):
            fibre *= step
            self._fft.inverse(wide, fibre, self._plan.stages, self._plan.twiddles, work)
            self._kernels.cubic(work, self._mean, self._other)
            self._fft.forward(work, self._plan.stages, self._plan.twiddles)
            yield node, work, fibre

    def change(self, wide: Array, power_mw: Array, places: Array) -> Array:
        """What the split-step adds, at these `places`: one Kerr phase at each node, from its cell's power."""
        work, source = layout.empty(wide.shape, np.float32), wide
        kicks = (self.nodes.phase_per_mw * power_mw[self.nodes.cell]).astype(np.float32)
        for step, kick in zip(self._steps, kicks, strict=True):
            self._fft.inverse(source, step, self._plan.stages, self._plan.twiddles, work)
            self._kernels.kerr(work, kick, self._mean, self._other)
            self._fft.forward(work, self._plan.stages, self._plan.twiddles)
            source = work
        change = -wide.take(places, axis=0)
        self._kernels.add_back(work, self._undo.conj(), np.complex64(1), places, change)
        return change

    def light(self, wide: Array, power_mw: Array, places: Array) -> Array:
        """The first order of `change`: G p, the paper's (7)."""
        total, factors = layout.zeros(len(places)), (self._factors * power_mw[self.nodes.cell]).astype(np.complex64)
        for node, term, fibre in self._cubic_terms(wide):
            self._kernels.add_back(term, fibre, factors[node], places, total)
        return total

    def columns(self, wide: Array, places: Array) -> Iterator[Array]:
        """For one cell after another, g = j gamma (integral over the cell of) D(z)^-1 N[D(z) A] dz, per mW."""
        total, ends_cell = layout.zeros(len(places)), np.diff(self.nodes.cell, append=-1) != 0
        for node, term, fibre in self._cubic_terms(wide):
            self._kernels.add_back(term, fibre, self._factors[node], places, total)
            if ends_cell[node]:
                yield total
                total[:] = 0

    def correlate(self, wide: Array, data: Array, places: Array, bands: Array) -> Array:
        """G'y per mW as (lanes, bands, cells), for a batch y = `data` of the bins at `places`, in their `bands`."""
        sums = layout.zeros(int(self.nodes.cell[-1]) + 1, int(bands.max()) + 1)
        for node, term, fibre in self._cubic_terms(wide):
            self._kernels.add_overlap(
                term, fibre, self._factors[node], places, data, bands, sums[self.nodes.cell[node]]
            )
        return _by_lane(sums)

    def walk(self, wide: Array, power_mw: Array, places: Array, kept: Array) -> None:
        """The split-step in place, with only the light at the rising `places`. Each node's, per mW, is `kept`.

        That light, in bfloat16, is nearly the node's share of a column of G, and saves `correlate` all its FFTs.
        """
        powers_mw = power_mw[self.nodes.cell].astype(np.float32)
        link = *self._step_table, self.nodes.phase_per_mw.astype(np.float32) * powers_mw, self._factors, powers_mw
        fft = self._plan.stages, self._plan.twiddles, layout.empty(wide.shape, np.float32)
        self._kernels.walk(wide, link, self._mean, self._other, fft, places, kept)

    @cached_property
    def _step_table(self) -> tuple[Array, Array]:
        """The steps that differ, and each node's among them."""
        _, firsts, kinds = np.unique(list(map(id, self._steps)), return_index=True, return_inverse=True)
        return np.array([self._steps[first] for first in firsts]), kinds

    def correlate_kept(self, kept: Array, data: Array, bands: Array) -> Array:
        """As `correlate`, with the light that `walk` has `kept` in the place of G."""
        sums = layout.zeros(int(self.nodes.cell[-1]) + 1, int(bands.max()) + 1)
        for cell, column in zip(self.nodes.cell, kept, strict=True):
            self._kernels.add_kept_overlap(column, data, bands, sums[cell])
        return _by_lane(sums)


def _by_lane(sums: Array) -> Array:
    """From batches (cells, bands) to complex values (lanes, bands, cells)."""
    return np.asarray((sums[:, :, 0] + 1j * sums[:, :, 1].astype(float)).T)
