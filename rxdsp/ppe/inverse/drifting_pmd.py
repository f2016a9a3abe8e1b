"""What PMD whose axes drift leaves in an average of captures.

Behind a differential delay tau, each polarisation meets the other's power tau too early or too late. The first order
of that has the sign of tau, and so fades from the average. The second order stays: it weakens the fast part of the
Kerr effect between the polarisations, and would read as less power. So the average is not the field of any one link.

The nonlinear interference is quadratic in the direction of tau. Its mean over all directions is therefore its mean
over the four corners of a tetrahedron, which has the same first and second moments as the sphere.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.forward.periodic import PeriodicFibre
from rxdsp.ppe.inverse.field_model import FieldModel, as_launched
from rxdsp.ppe.inverse.solve import Solution
from rxdsp.ppe.link.layout import Layout
from rxdsp.ppe.link.parts import mixed, ways_to_receiver
from rxdsp.ppe.link.polarisation import Waveplate
from rxdsp.ppe.sums.columns import Columns

TETRAHEDRON = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / math.sqrt(3)
# Less RMS DGD than this lowers the profile by about 0.01 dB at most, which is not worth five passes through the link.
MIN_DGD_SYMBOLS = 0.12
SECTIONS, DEGREE = 16, 2
NAMES = tuple(f"pmd_drift_{degree}" for degree in range(DEGREE + 1))


def drift_correction_mw(solution: Solution, names: Sequence[str]) -> Array:
    """What the unknowns NAMES have added to each cell. The `solution` has the cells, and then the unknowns `names`.

    Held to 0, they would move the cells by their regression on them: -C[cells, own] inv(C[own, own]) values[own].
    """
    cells = len(solution.values) - len(names)
    own = [k for k, name in enumerate(names, cells) if name in NAMES]
    covariance = solution.covariance
    return np.asarray(covariance[:cells, own] @ np.linalg.solve(covariance[np.ix_(own, own)], solution.values[own]))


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
