"""The paper's G and its solve with all the nonlinear light, +-1.5 symbol rates, and with no receiver or noise.

The chain keeps +-0.98 symbol rates and refuses steps as fine as those of Figs. 3 to 5. So these call the
simulator's fibre and the estimator's columns directly.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from benchmarks.paper.links import CARRIER_THZ, SHAPING_NU, Tables
from rxdsp.config import parse_config
from rxdsp.dsp.frontend.fibre_response import fibre_response
from rxdsp.link import Array, dispersion_phase_rad
from rxdsp.modulation import pulse_spectrum, random_symbols
from rxdsp.ppe.events.describe import dbm
from rxdsp.ppe.model.fibre import Fibre
from rxdsp.ppe.model.layout import Layout
from rxdsp.ppe.model.propagation.grid import BANDS, Grid
from rxdsp.ppe.model.stability import condition_number
from rxdsp.sim.fibre import propagate
from rxdsp.sim.truth import true_link

ALL_LIGHT = 1.5
SAMPLES_PER_SYMBOL = 4


def draw_pattern(modulation: str, count: int) -> Array:
    return random_symbols(modulation, (1, count), np.random.default_rng(1), SHAPING_NU)


def point_columns(grid: Grid, layout: Layout, symbols: Array) -> Array:
    """Equation (9), at each cell's centre and not integrated over it, as (bands, cells, bins)."""
    points, matrix = 2 * symbols.shape[-1], np.empty((BANDS, layout.size, grid.width), np.complex64)
    sent = grid.widen(pulse_spectrum(symbols, grid.roll_off, points)[None] / points)
    for cell, (beta2, phase) in enumerate(zip(layout.fibre.beta2_at(layout.z_km), layout.phase_per_mw(1), strict=True)):
        field = grid.to_time(sent * (fibre := fibre_response(grid.f_hz, beta2, 0.0)))
        light = grid.to_spectrum((abs(field) ** 2 - 2) * field) * fibre.conj()
        matrix[:, cell] = 1j * phase * grid.banded(light)[:, 0]
    return matrix


def real_gram(matrix: Array) -> Array:
    """Re[G'G] in double precision: it has the square of G's condition number."""
    return sum((rows := band.view(np.float32).astype(float)) @ rows.T for band in matrix)


@dataclass(frozen=True)
class Solved:
    layout: Layout
    power_mw: Array
    correlation: Array
    condition: float

    @property
    def power_dbm(self) -> Array:
        return dbm(self.power_mw)


class Noiseless:
    """One period of a pattern after the link, with the dispersion and the mean nonlinear phase taken out."""

    def __init__(self, tables: Tables, count: int) -> None:
        config = parse_config(tables)
        signal, points = config.signal, SAMPLES_PER_SYMBOL * count
        self.truth, self.fibre = true_link(config, config.simulation.losses), Fibre.from_link(config.link, CARRIER_THZ)
        self.symbols = draw_pattern(signal.modulation, count)
        self.grid = Grid(count, signal.baud_hz, signal.roll_off, ALL_LIGHT)
        sent, rate_hz = pulse_spectrum(self.symbols, signal.roll_off, points), SAMPLES_PER_SYMBOL * signal.baud_hz
        received = propagate(sent, rate_hz, self.truth.stretches, signal.baud_hz, config.simulation.step_km)
        received = received * np.exp(-1j * dispersion_phase_rad(fft.fftfreq(points, 1 / rate_hz), self.fibre.beta2[-1]))
        self.sent, self.received = (self.grid.banded(spectrum[None] / points)[:, 0] for spectrum in (sent, received))

    def solve(self, step_km: float) -> Solved:
        """Equation (11), with the sent field projected out of G and of the data, since its phase is not known."""
        layout = Layout.with_step(self.fibre, step_km)
        matrix, unit = point_columns(self.grid, layout, self.symbols), self.sent / np.linalg.norm(self.sent)
        along = np.einsum("bkn,bn->k", matrix, unit.conj())
        for band, part in zip(matrix, unit, strict=True):
            band -= np.outer(along, part)
        data = self.received / (np.vdot(self.sent, self.received) / np.vdot(self.sent, self.sent)) - self.sent
        gram = real_gram(matrix)
        cross = sum((band.astype(complex) @ part.conj()).real for band, part in zip(matrix, data, strict=True))
        return Solved(layout, np.linalg.solve(gram, cross), cross / cross.max(), condition_number(gram))
