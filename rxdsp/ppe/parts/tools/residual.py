"""What a fit leaves unexplained, and the means to try an explanation on it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rxdsp.link import Array, dispersion_phase_rad, phasor
from rxdsp.ppe.fit.equations.columns import Columns
from rxdsp.ppe.model.layout import Layout
from rxdsp.ppe.model.part import LinkPart, mixed, ways_to_receiver
from rxdsp.ppe.model.propagation.grid import BANDS
from rxdsp.ppe.model.propagation.periodic import PeriodicFibre

SECTIONS = 15
# The fall in chi-square that a part must give. The widest search, for an echo, passes it by chance once in 1e6 times.
MIN_GAIN = 70.0
# An error of the profile below this share, 0.004 dB, is not worth a search that costs several split-steps.
MIN_ERROR_SHARE = 0.001
# Cells of fewer finest steps than this follow a shift by themselves. Beyond so many spans, neighbours shift together.
MIN_SHIFTED_STEPS, MAX_SHIFTED_SPANS = 2.0, 6

Change = Callable[[Array, Array], Array]


class Proposal(NamedTuple):
    """All `parts` of one kind, in place of those in the model, and the fall in chi-square that they promise.

    `rounding` is a spectrum that the transmitter adds.
    """

    parts: tuple[LinkPart, ...]
    gain: float
    rounding: Array | None = None


NOTHING = Proposal((), 0.0)


class Quadratic(NamedTuple):
    """Real unknowns x lower chi-square by 2 `gradient` . x - x' `normal` x."""

    normal: Array
    gradient: Array

    def gain(self, values: Array) -> float:
        """The fall in chi-square."""
        return float(2 * self.gradient @ values - values @ self.normal @ values)

    def through(self, matrix: Array) -> "Quadratic":
        """For unknowns y with x = `matrix` y."""
        return Quadratic(matrix.T @ self.normal @ matrix, self.gradient @ matrix)

    def from_zero(self, held: Array) -> "Quadratic":
        """For whole values, where the model holds these already."""
        return Quadratic(self.normal, self.gradient + self.normal @ held)

    def without_last(self, count: int) -> "Quadratic":
        """With that many of the unknowns at their best, whatever the others are. They are expected within 1 of 0."""
        taken = np.linalg.solve(self.normal[-count:, -count:] + np.eye(count), self.normal[-count:, :-count])
        return self.through(np.vstack([np.eye(len(self.normal) - count), -taken]))

    def best(self, sigmas: Array | float) -> Array:
        """The likeliest x, if each is expected within its sigma of 0."""
        return np.linalg.solve(self.normal + np.eye(len(self.normal)) / np.square(sigmas), self.gradient)


@dataclass(frozen=True)
class Residual:
    """`rest` is banded, free of the linear terms, and divided by the receiver's `response`. Each band has a `weight`.

    The model has `power_mw` in the cells of `layout`. It sends `launched` into the fibre, and divides what comes out
    by the response `roll_off` of the transmitter's own parts, of which `droop_db` is fitted. `free` is that
    one's column, and `fault_columns` gives those of the transceivers' own faults, which no part may be found for.
    `locked` and `error_share` are what the guard saw (fit/misfit.py). A step that can overshoot
    is taken `stride` times as long. The cells `cuts` each begin a section, beside those that do anyway.
    """

    columns: Columns
    layout: Layout
    power_mw: Array
    launched: Array
    roll_off: Array
    droop_db: float
    rest: Array
    response: Array
    weight: Array
    free: Sequence[Array]
    fault_columns: Callable[[], Sequence[Array]]
    has_rounding: bool
    locked: float | None
    error_share: float
    stride: float = 1.0
    cuts: Sequence[int] = ()

    @cached_property
    def f_hz(self) -> Array:
        """Of a spectrum."""
        return self.columns.grid.period_f_hz

    @property
    def is_misfit(self) -> bool:
        """Whether the nonlinear light is modelled wrongly enough to matter, or that cannot be ruled out."""
        return self.locked is None or self.error_share > MIN_ERROR_SHARE

    @property
    def is_lit(self) -> Array:
        """The bands in which the sent field measures the response."""
        return np.asarray(self.columns.power.sum(axis=1) > 0.02 * self.columns.power.sum(axis=1).max())

    @cached_property
    def first_cells(self) -> Array:
        """Of about SECTIONS sections with like shares of the power. Each of the link's parts begins one."""
        layout, parts = self.layout, self.layout.fibre.parts
        cells = [int(np.argmin(abs(layout.edges_km - part.z_km))) for part in parts]
        spans = np.cumsum([0, *layout.cells_per_span])
        if any(part.IS_SPREAD for part in parts):
            starts = [0]
        elif len(spans) - 1 > SECTIONS:
            starts = spans[np.arange(SECTIONS) * (len(spans) - 1) // SECTIONS].tolist()
        else:
            each, starts = SECTIONS // (len(spans) - 1), []
            for first, last in pairwise(spans):
                share = np.cumsum(np.maximum(self.power_mw[first:last], 1e-9))
                starts += (first + np.searchsorted(share, share[-1] * np.arange(each) / each)).tolist()
        return np.setdiff1d([*starts, *cells, *self.cuts], [layout.size])

    @property
    def starts_km(self) -> Array:
        """Of the sections."""
        return np.asarray(self.layout.edges_km[self.first_cells])

    def lights(
        self, changes: Sequence[tuple[Change, Change]], ways: Sequence[Array] | None = None, finer: float = 1.0
    ) -> Array:
        """The first-order light of each section as received, banded: (changes, sections, bands, polarisations, bins).

        The first of each pair of `changes` acts on the field in the section, and the second on the light that it makes.
        `ways` take the light to the receiver, if the link's own should not. `finer` is that of `PeriodicFibre`.
        """
        grid, rows = self.columns.grid, self.launched.shape[1]
        ways = ways or self._ways
        lights = np.zeros((len(changes), len(self.first_cells), *self.rest.shape), np.complex64)
        for stretch, field, passed in PeriodicFibre(grid, self.layout, rows, finer, self.first_cells.tolist()).walk(
            self.launched
        ):
            section = np.searchsorted(self.first_cells, stretch.first_cell, side="right") - 1
            for k, (ahead, behind) in enumerate(changes):
                light = behind(stretch.light(ahead(field, self.f_hz), self.power_mw), self.f_hz)
                lights[k, section] += grid.banded(mixed(ways[passed], light) / self.roll_off)
        return lights

    @cached_property
    def _ways(self) -> list[Array]:
        return ways_to_receiver(self.layout.fibre.parts, self.launched.shape[1], self.f_hz)

    @cached_property
    def light(self) -> Array:
        """That of each section in the model as it is."""
        return np.asarray(self.lights([(unchanged, unchanged)])[0])

    def with_shifts(self) -> "Residual":
        """With the light of each span free to lie a little earlier or later, by about the finest step.

        Long cells cannot follow a span end that the model has misplaced. Its light outside the signal's band then
        misses the model's, as if a filter had cut it.
        """
        shift_ps2 = 1 / (np.pi * (self.columns.grid.reach_hz * 1e-12) ** 2)
        if np.max(abs(np.diff(self.layout.fibre.beta2_at(self.layout.edges_km)))) < MIN_SHIFTED_STEPS * shift_ps2:
            return self
        spans = self.layout.fibre.span_of(self.starts_km + 1e-6)
        groups = spans * MAX_SHIFTED_SPANS // max(spans.max() + 1, MAX_SHIFTED_SPANS)
        firsts, columns = np.flatnonzero(np.diff(groups, prepend=-1)), list(self.free)
        for beta2 in (-shift_ps2, shift_ps2):
            change = _dispersed(phasor(dispersion_phase_rad(self.f_hz, beta2, 0.0)))
            columns += list(np.add.reduceat(self.lights([change])[0] - self.light, firsts))
        return replace(self, free=columns)

    def slopes(self, probes: Sequence[LinkPart], step: float) -> Array:
        """The change of each section's light per unit of a part that lies around it alone: (probes, sections, ...).

        Each of the `probes` is `step` units strong. A part at one place is the sum over all sections behind it.
        """
        changed = self.lights([(probe.apply, probe.undo) for probe in probes])
        changed -= self.light
        changed /= np.float32(step)
        return changed

    def quadratic(self, candidates: Array, with_free: bool = False) -> Quadratic:
        """For real unknowns with the banded columns `candidates` (unknowns, ...), which it overwrites.

        The linear terms, the cells, the transceivers' faults and the response outside the signal's band are free to
        take their share, and `with_free` the model's `free` columns too.
        """
        if with_free and self.free:
            return self.quadratic(np.concatenate([candidates, self.free])).without_last(len(self.free))
        weights = (2 * self.weight).astype(np.float32)[:, None, None]
        for column in candidates:
            column[:] = self._beyond_response(self.columns.project(self.columns.as_observed(column)).rest)
            for fault in self._faults:
                column -= np.vdot(fault, weights * column).real * fault
        count, cells = len(candidates), self.layout.size
        normal, gradient, shared = np.zeros((count, count)), np.zeros(count), np.zeros((cells, count))
        for band in range(BANDS):
            flat, weight = (
                np.ascontiguousarray(candidates[:, band]).reshape(count, -1).view(np.float32),
                2 * self.weight[band],
            )
            normal += weight * (flat @ flat.T)
            gradient += weight * (flat @ self.rest[band].ravel().view(np.float32))
            shared += weight * (self.columns.matrix[band].reshape(cells, -1).view(np.float32) @ flat.T)
        return Quadratic(normal - shared.T @ np.linalg.solve(self._gram, shared), gradient)

    @cached_property
    def _outer_light(self) -> Array:
        """The model's light outside the signal's band, at unit power in each band there."""
        light = self.columns.project(self.columns.first_order(self.power_mw)).rest * ~self.is_lit[:, None, None]
        return np.asarray(light / (np.linalg.norm(light, axis=(1, 2), keepdims=True) + 1e-30))

    def _beyond_response(self, banded: Array) -> Array:
        """Less what another response outside the signal's band would explain."""
        light = self._outer_light
        return np.asarray(banded - light * np.sum(light.conj() * banded, axis=(1, 2), keepdims=True))

    @cached_property
    def _faults(self) -> list[Array]:
        """An orthonormal basis, under the bands' weights, of what the `fault_columns` add to the cells."""
        basis, weights = list[Array](), (2 * self.weight).astype(np.float32)[:, None, None]
        for column in self.fault_columns():
            column = self._beyond_response(self.beyond_cells(column))
            for other in basis:
                column -= np.vdot(other, weights * column).real * other
            basis.append(column / np.sqrt(np.vdot(column, weights * column).real + np.float32(1e-30)))
        return basis

    @cached_property
    def _gram(self) -> Array:
        gram = np.tensordot(2 * self.weight, self.columns.gram, 1)
        return np.asarray(gram + 1e-5 * np.diag(np.diag(gram)))

    def beyond_cells(self, banded: Array) -> Array:
        """Other data like `rest`, less what the linear terms and the cells explain of them."""
        rest = self.columns.project(banded).rest
        power_mw = np.linalg.solve(self._gram, 2 * self.weight @ self.columns.correlate(rest).real)
        return np.asarray(rest - self.columns.project(self.columns.first_order(power_mw)).rest)

    def without(self, parts: Sequence[LinkPart]) -> "Residual":
        """With these parts out of the model's fibre. `rest` stays as it is."""
        kept = tuple(part for part in self.layout.fibre.parts if part not in parts)
        return replace(self, layout=self.layout.with_parts(kept))


def _dispersed(response: Array) -> tuple[Change, Change]:
    """An all-pass `response` ahead of a section, and its inverse behind."""
    return lambda field, _: field * response, lambda light, _: light * response.conj()


def unchanged(spectrum: Array, f_hz: Array) -> Array:
    """The `Change` that does nothing."""
    return spectrum
