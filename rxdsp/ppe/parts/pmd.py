"""PMD. The receiver undoes it as a whole, and only the nonlinear light tells how it builds up.

Steady PMD is a row of waveplates. Where the axes drift, an average of captures is not the field of any one link.
Behind a differential delay tau, each polarisation meets the other's power tau too early or too late. The first order
of that has the sign of tau, and so fades from the average. The second order stays: it weakens the fast part of the
Kerr effect between the polarisations, and would read as less power. It is quadratic in the direction of tau. Its mean
over all directions is therefore its mean over the corners of a tetrahedron, which has the sphere's first two moments.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rxdsp.link import Array, phasor
from rxdsp.ppe.fit.equations.columns import Columns
from rxdsp.ppe.fit.field_model import FieldModel, as_launched
from rxdsp.ppe.fit.joint_solve import Unknown
from rxdsp.ppe.fit.solve import Solution
from rxdsp.ppe.fit.unknowns import Unknowns
from rxdsp.ppe.model.layout import Layout
from rxdsp.ppe.model.part import LinkPart, mixed, ways_to_receiver
from rxdsp.ppe.model.propagation.periodic import PeriodicFibre
from rxdsp.ppe.parts.tools.residual import NOTHING, Proposal, Residual
from rxdsp.ppe.parts.tools.stokes import Vector, at_each_start, held_vectors, size_and_axis, stokes_vector

PROBE_SYMBOLS = 0.01
# The mean DGD of the whole link, in symbols, from which the likeliest is taken.
DGD_SYMBOLS = np.geomspace(0.003, 3, 31)
TETRAHEDRON = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / math.sqrt(3)
# Less RMS DGD than this lowers the profile by about 0.01 dB at most, which is not worth five passes through the link.
MIN_DGD_SYMBOLS = 0.12
SECTIONS, DEGREE = 16, 2
NAMES = tuple(f"pmd_drift_{degree}" for degree in range(DEGREE + 1))


@dataclass(frozen=True)
class Waveplate(LinkPart):
    """The PMD of a stretch of fibre, lumped: exp(-j pi f tau . sigma) (Gordon and Kogelnik, PNAS 97, 2000)."""

    dgd_ps: Vector

    IS_SPREAD: ClassVar[bool] = True

    def apply(self, spectrum: Array, f_hz: Array) -> Array:
        dgd_ps, axis = size_and_axis(self.dgd_ps)
        turn = phasor(1e-12 * np.pi * dgd_ps * f_hz)
        return np.asarray(turn.real * spectrum + turn.imag * mixed(np.complex64(-1j) * axis[..., None], spectrum))

    def undo(self, spectrum: Array, f_hz: Array) -> Array:
        return self.apply(spectrum, -f_hz)


def find_pmd(residual: Residual) -> Proposal:
    """A waveplate for each section. Their prior is a random walk along the link, of the likeliest strength."""
    if not residual.is_misfit or residual.launched.shape[1] == 1:
        return NOTHING
    symbol_ps, edges_km = 1e12 / residual.columns.grid.baud_hz, np.r_[residual.starts_km, residual.layout.edges_km[-1]]
    change = at_each_start(residual, Waveplate, PROBE_SYMBOLS * symbol_ps)
    held = held_vectors(residual, [(p.z_km, p.dgd_ps) for p in residual.layout.fibre.parts if isinstance(p, Waveplate)])
    # A plate stands for the fibre between the middles of two sections.
    shares = np.repeat(np.diff(np.r_[0, (edges_km[1:] + edges_km[:-1]) / 2]), 3) / (3 * edges_km[-1])
    whole, tried = change.from_zero(held), []
    for sigmas_ps in np.outer(DGD_SYMBOLS * symbol_ps, np.sqrt(shares)):
        values = whole.best(sigmas_ps)
        occam = np.linalg.slogdet(np.eye(len(held)) + whole.normal * np.outer(sigmas_ps, sigmas_ps))[1]
        tried.append((float(whole.gradient @ values - occam), values))
    evidence, values = max(tried, key=lambda pair: pair[0])
    moved = (held + residual.stride * (values - held)).reshape(-1, 3)
    plates = (
        Waveplate(float(z_km), stokes_vector(vector)) for z_km, vector in zip(residual.starts_km, moved, strict=True)
    )
    return Proposal(tuple(plates), change.gain(values - held) if held.any() else evidence)


def drift_columns(columns: Columns, layout: Layout, model: FieldModel, dgd_symbols: float) -> Iterator[Array]:
    """Banded changes of the `model`'s field, if the captures' RMS DGD built up evenly and had new axes in each.

    The first column is that whole change. The others weight it along the link by Legendre polynomials up to DEGREE,
    since the spans differ in their PMD, and so does a small number of captures.
    """
    grid, length_km, f_hz = columns.grid, layout.edges_km[-1], columns.grid.period_f_hz
    launched, roll_off = as_launched(columns, model.transmitter, model.parts)
    layout = layout.with_parts(model.parts)
    first_cells = layout.groups(SECTIONS).argmax(axis=0)
    light = (np.maximum(model.power_mw, 0) + 1e-9) * layout.phase_per_mw(1)
    centres = np.add.reduceat(light * layout.z_km, first_cells) / np.add.reduceat(light, first_cells) / length_km
    # The change grows with tau^2, and so with the distance, within a section too.
    power_mw = model.power_mw * layout.z_km / (layout.groups(SECTIONS) @ centres * length_km)
    weights = np.polynomial.legendre.legvander(2 * centres - 1, DEGREE).astype(np.float32)
    ways, changes = ways_to_receiver(layout.fibre.parts, 2, f_hz), np.zeros((DEGREE + 1, *launched.shape), np.complex64)
    for stretch, field, passed in PeriodicFibre(grid, layout, 2, first_cells=first_cells.tolist()).walk(launched):
        section = np.searchsorted(first_cells, stretch.first_cell, side="right") - 1
        dgd_ps = dgd_symbols * math.sqrt(centres[section]) * 1e12 / grid.baud_hz
        change = -stretch.light(field, power_mw)
        for x, y, z in (dgd_ps * TETRAHEDRON).tolist():
            plate = Waveplate(0.0, (x, y, z))
            change += plate.undo(stretch.light(plate.apply(field, f_hz), power_mw), f_hz) / len(TETRAHEDRON)
        changes += weights[section][:, None, None, None] * (mixed(ways[passed], change) / roll_off)
    return map(grid.banded, changes)


class DriftingPmd(Unknowns):
    """How much of the captures' DGD has drifting axes, along the link: 1 for all of it, and 0 for none."""

    def probed(self, model: FieldModel) -> Iterator[Unknown]:
        if (dgd_symbols := self._dgd_symbols(model)) > MIN_DGD_SYMBOLS and self.columns.sent.shape[1] == 2:
            columns = drift_columns(self.columns, self.layout, model, dgd_symbols)
            for name, column in zip(NAMES, columns, strict=True):
                yield Unknown.of(self.columns, name, column, sigma=1.0)

    def _dgd_symbols(self, model: FieldModel) -> float:
        """Another receiver does not tell it. But the plates are a mean over n stretches, and keep 1 / root n of it."""
        if self.observed.dgd_symbols or (stretches := self.observed.stretches) < 2:
            return self.observed.dgd_symbols
        plates_ps = [part.dgd_ps for part in model.parts if isinstance(part, Waveplate)]
        return float(1e-12 * self.columns.grid.baud_hz * math.sqrt(stretches) * np.linalg.norm(plates_ps))

    def correction_mw(self, solution: Solution, names: Sequence[str]) -> Array:
        """Held to 0, they would move the cells by their regression on them: -C[cells, own] inv(C[own, own]) values."""
        cells, covariance = len(solution.values) - len(names), solution.covariance
        own = [k for k, name in enumerate(names, cells) if name in NAMES]
        return np.asarray(covariance[:cells, own] @ np.linalg.solve(covariance[np.ix_(own, own)], solution.values[own]))
