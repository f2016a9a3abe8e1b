"""G, the split-step and the theory against the paper's dense method and physical laws."""

from dataclasses import replace

import numpy as np
import pytest

from rxdsp.config.estimation import PpeSettings
from rxdsp.ppe.fit.equations.carrier import CarrierTerms
from rxdsp.ppe.fit.equations.columns import Columns
from rxdsp.ppe.fit.equations.normal import each_array
from rxdsp.ppe.fit.solve import solve
from rxdsp.ppe.model.layout import Layout
from rxdsp.ppe.model.narrowing import narrowed_band
from rxdsp.ppe.model.propagation import traffic
from rxdsp.ppe.model.propagation.grid import Grid
from rxdsp.ppe.model.propagation.matrix import build_columns
from rxdsp.ppe.model.propagation.periodic import PeriodicFibre
from rxdsp.ppe.model.propagation.traffic import TrafficFibre
from rxdsp.ppe.model.stability import Spectrum
from rxdsp.ppe.model.theory import Theory
from rxdsp.ppe.observation import Carrier
from rxdsp.ppe.statistics.screen import ScreenColumns
from tests.ppe.support import BAUD_HZ, FIBRE, dense_light, sent_spectrum


@pytest.mark.parametrize(("symbols", "polarisations", "cells"), [(1021, 1, 12), (8192, 2, 4)])
def test_columns_integrate_the_papers_equation_over_a_span(symbols, polarisations, cells):
    sent, grid, layout = sent_spectrum(symbols, polarisations), Grid(symbols, BAUD_HZ, 0.1), Layout(FIBRE, (cells,))
    matrix, *_ = build_columns(grid, layout.nodes(grid.reach_hz, polarisations), sent)
    gamma = 1.3e-3 * (1 if polarisations == 1 else 8 / 9)
    expected = grid.banded(dense_light(sent, FIBRE, np.arange(0.05, 12, 0.1), 0.1) * gamma)
    assert np.linalg.norm(matrix.sum(axis=1) - expected) < 0.004 * np.linalg.norm(expected)


def test_the_split_step_keeps_energy_and_starts_as_the_columns_do():
    sent, grid, layout = sent_spectrum(8192, 2), Grid(8192, BAUD_HZ, 0.1), Layout(FIBRE, (12,))
    nodes, power_mw = layout.nodes(grid.reach_hz, 2), np.linspace(3, 1, 12)
    first = np.tensordot(power_mw, build_columns(grid, nodes, sent)[0], (0, 1))
    full = PeriodicFibre(grid, layout, 2).split_step(sent, power_mw)
    assert np.linalg.norm(grid.banded(full - sent) - first) < 0.03 * np.linalg.norm(first)
    strong = PeriodicFibre(grid, layout, 2).split_step(sent, 10 * power_mw)
    assert np.sum(abs(strong) ** 2) == pytest.approx(np.sum(abs(sent) ** 2), rel=3e-4)


def test_without_dispersion_the_split_step_is_self_phase_modulation():
    sent, grid = sent_spectrum(2048, 1, "qpsk"), Grid(2048, BAUD_HZ, 0.1, 0.98)
    layout = Layout(replace(FIBRE, beta2=(0.0, 0.0), beta3=(0.0, 0.0)), (4,))
    field = grid.to_time(grid.widen(sent))
    expected = grid.narrow(grid.to_spectrum(field * np.exp(1j * 1.3e-3 * 12 * 2 * (abs(field) ** 2 - 2))))
    found = PeriodicFibre(grid, layout, 1).split_step(sent, np.full(4, 2.0))
    # The second order, 4% of the change, aliases a little differently on the two grids.
    assert np.linalg.norm(grid.banded(found - expected)) < 4e-3 * np.linalg.norm(expected - sent)


@pytest.mark.parametrize(("polarisations", "modelled"), [(1, 1), (2, 1), (2, 0.674)])
def test_a_batch_applies_the_columns_and_their_adjoint(polarisations, modelled):
    grid, layout, rng = Grid(3072, BAUD_HZ, 0.1, narrowed=modelled), Layout(FIBRE, (6,)), np.random.default_rng(0)
    sent = sent_spectrum(3072, polarisations)
    sent = np.concatenate([sent, sent[..., ::-1], sent.conj()])
    columns, power_mw = Columns.build(grid, layout, sent, False), rng.uniform(1, 5, 6)
    fibre = TrafficFibre(grid, layout, polarisations)
    np.testing.assert_allclose(
        grid.banded(fibre.first_order(sent, power_mw) - sent), columns.first_order(power_mw), atol=1e-6
    )
    data = grid.banded((rng.normal(size=(*sent.shape, 2)) @ [1, 1j]).astype(np.complex64))
    expected = np.einsum("bcpk,bpk->bc", columns.matrix.conj(), data)
    np.testing.assert_allclose(
        fibre.correlate(sent, grid.unbanded(data)).sum(axis=0), expected, atol=1e-4 * abs(expected).max()
    )


def test_the_light_that_a_split_step_keeps_serves_as_its_columns(monkeypatch):
    grid, layout, sent = Grid(3072, BAUD_HZ, 0.1, narrowed=0.674), Layout(FIBRE, (6,)), sent_spectrum(3072, 2)
    fibre, power_mw = TrafficFibre(grid, layout, 2), np.array([2, 1, 0, -0.1, 1, 0.5])
    data = fibre.first_order(sent, np.ones(6)) - sent
    expected, received = fibre.correlate(sent, data), fibre.split_step(sent, power_mw)
    assert np.linalg.norm(fibre.correlate_last(data) - expected) < 0.03 * np.linalg.norm(expected)
    monkeypatch.setattr(traffic, "MAX_KEPT_BYTES", 0)
    long_link = TrafficFibre(grid, layout, 2)
    assert fibre.keeps_light and not long_link.keeps_light
    assert np.linalg.norm(long_link.split_step(sent, power_mw) - received) < 0.005 * np.linalg.norm(received - sent)


def test_the_band_is_narrowed_only_for_cells_that_do_not_need_its_edges():
    spectrum, edges = Spectrum(BAUD_HZ, 0.1, 0.98), Grid(3072, BAUD_HZ, 0.1).band_edges
    limit_km = float(spectrum.limit_km(FIBRE)[0])
    fine, coarse = (narrowed_band(Layout.with_step(FIBRE, cells * limit_km), spectrum, edges) for cells in (1.3, 6))
    assert fine == np.inf and 0.55 < coarse < 0.8


def test_the_screen_is_the_merged_columns():
    grid, layout = Grid(4099, BAUD_HZ, 0.1), Layout(FIBRE, (12,))
    fine, groups = Columns.build(grid, layout, sent_spectrum(4099, 2), True), layout.groups(4)
    data, carrier = fine.project(fine.first_order(np.linspace(9, 5, 12))), Carrier(300, 1e-6)
    screen = ScreenColumns(fine, groups)
    found, expected = (one.equations(data, one.carrier_terms(carrier, 3)) for one in (screen, fine))
    each_array(lambda a, b: np.testing.assert_allclose(a, b, atol=0.005 * abs(b).max()), found, expected.merged(groups))


@pytest.mark.parametrize("polarisations", [1, 2])
def test_the_theory_predicts_the_gram_matrix_of_a_gaussian_signal(polarisations):
    grid, layout = Grid(32768, BAUD_HZ, 0.1), Layout(FIBRE, (12,))
    columns = Columns.build(grid, layout, sent_spectrum(32768, polarisations, "gaussian"), True)
    predicted = Theory(layout, BAUD_HZ, 0.1, grid.band).gram(polarisations)
    np.testing.assert_allclose(columns.gram.sum(axis=0), predicted, atol=0.06 * predicted.max())


def test_error_bars_match_the_scatter_behind_an_unknown_response():
    grid, layout, rng = Grid(2048, BAUD_HZ, 0.1), Layout(FIBRE, (12,)), np.random.default_rng(2)
    columns, power_mw = Columns.build(grid, layout, sent_spectrum(2048, 2), True), np.linspace(9, 5, 12)
    response = (1 - 0.4 * grid.band_centres**2) * np.exp(0.3j * grid.band_centres**3)
    sent, pulls = grid.banded(columns.sent), []
    clean = (sent + columns.first_order(power_mw)) * response[:, None, None] - sent
    for _ in range(60):
        data = columns.project((clean + rng.normal(0, 1e-4, (*clean.shape, 2)) @ [1, 1j]).astype(np.complex64))
        solution = solve(columns.equations(data, CarrierTerms.none(12)), PpeSettings())
        pulls.append((solution.values - power_mw) / solution.sigma)
    assert np.sqrt(np.mean(np.square(pulls))) == pytest.approx(1, abs=0.12)
